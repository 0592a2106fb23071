// The commands that change a container which exists: start, kill, delete, pause, resume and update.
#include <algorithm>
#include <csignal>

#include "base/files.h"
#include "base/log.h"
#include "base/process.h"
#include "base/text.h"
#include "policy/values.h"
#include "shim/oci/commands.h"
#include "shim/oci/hooks.h"
#include "shim/oci/launch.h"

namespace brood::oci {
namespace {

Result<Container> open_locked(const CommandLine& call, const std::string& id) {
  Container container = TRY(Container::open(call.root, id));
  TRY(container.lock());
  return container;
}

// Engines look for the first three words.
Failure not_running(const Container& container) {
  return fail("container not running: {} is {}", container.id(), to_string(container.status()));
}

// "9", "KILL", "SIGKILL" or "RTMIN+3".
Result<int> parse_any_signal(std::string_view text) {
  if (auto number = to_number<int>(text); number && *number >= 0 && *number < NSIG) return *number;
  if (Result<int> usual = parse_signal(text)) return usual;
  std::string name = lower_case(text);
  if (name.starts_with("sig")) name.erase(0, 3);
  for (int step = 0; step <= SIGRTMAX - SIGRTMIN; ++step) {
    if (name == fmt::format("rtmin+{}", step)) return SIGRTMIN + step;
    if (name == fmt::format("rtmax-{}", step)) return SIGRTMAX - step;
  }
  if (name == "rtmin" || name == "rtmax") return name == "rtmin" ? SIGRTMIN : SIGRTMAX;
  if (name == "io") return SIGIO;
  return fail("unknown signal '{}'", printable(text));
}

flags::Flag number_flag(const char* name, const char* help, cgroups::Resources::Number& into) {
  return {name, "N", help, [&into](std::string_view text) -> Result<> {
            into = to_number<int64_t>(text);
            if (!into) return fail("'{}' is not a whole number", printable(text));
            return {};
          }};
}

flags::Flag size_flag(const char* name, const char* help, cgroups::Resources::Number& into) {
  return {name, "SIZE", help, [&into](std::string_view text) -> Result<> {
            into = text == "-1" ? -1 : static_cast<int64_t>(TRY(parse_bytes(text)).count);
            return {};
          }};
}

std::vector<flags::Flag> resource_flags(cgroups::Resources& into) {
  return {size_flag("memory", "the limit on memory, or -1", into.memory.limit),
          size_flag("memory-reservation", "the soft limit on memory", into.memory.reservation),
          size_flag("memory-swap", "the limit on memory and swap together", into.memory.swap),
          number_flag("cpu-share", "the CPU weight, of which 1024 is usual", into.cpu.shares),
          number_flag("cpu-quota", "microseconds of CPU in each period, or -1", into.cpu.quota),
          number_flag("cpu-period", "that period, in microseconds", into.cpu.period),
          number_flag("cpu-burst", "microseconds that it may save up", into.cpu.burst),
          number_flag("cpu-rt-runtime", "the real-time quota", into.cpu.realtime_runtime),
          number_flag("cpu-rt-period", "the real-time period", into.cpu.realtime_period),
          number_flag("cpu-idle", "1 to run only when nothing else would", into.cpu.idle),
          flags::text("cpuset-cpus", "LIST", "the CPUs to use", into.cpu.cpus),
          flags::text("cpuset-mems", "LIST", "the memory nodes to use", into.cpu.mems),
          number_flag("blkio-weight", "the I/O weight, from 10 to 1000", into.block_io.weight),
          number_flag("pids-limit", "the limit on tasks, or -1", into.pids)};
}

Result<cgroups::Resources> read_resources_file(const std::string& file, const Config& config) {
  Document document =
      TRY(file == "-" ? Document::parse(TRY(read_all(STDIN_FILENO))) : Document::read(file));
  cgroups::Resources resources =
      read_resources(document.root("linux.resources"), config.minor_version);
  TRY(document.outcome());
  return resources;
}

// Engines send the rules again with every update, or those of them that the user asked for.
void warn_of_new_rules(const std::vector<cgroups::DeviceRule>& sent, const Config& config) {
  std::vector<cgroups::DeviceRule> known = device_rules(config);
  known.emplace_back();  // the denial of everything, which they all start from
  auto is_known = [&](const auto& rule) { return std::ranges::count(known, rule) > 0; };
  if (std::ranges::all_of(sent, is_known)) return;
  log_warning("linux.resources.devices: the rules stay as they were when the container was made");
}

}  // namespace

Result<int> start_command(const CommandLine& call) {
  Container container = TRY(open_locked(call, TRY(call.parse({}))[0]));
  if (Status status = container.status(); status != Status::kCreated) {
    return fail("cannot start a container that is {}", to_string(status));
  }
  Config config = TRY(container.config());
  if (!config.process) return fail("process: is missing, so there is nothing to start");
  sandbox::ChildChannel channel(TRY(container.connect_to_start()));
  container.unlock();
  Result<> started = await_exec(channel, config, container, container.pid());
  if (started) started = run_poststart_hooks(config, container);
  if (!started) {
    std::ignore = container.kill_and_wait();
    return Failure(started.error());
  }
  return 0;
}

Result<int> kill_command(const CommandLine& call) {
  bool all = false;
  Words operands = TRY(call.parse(
      {with_letter('a', flags::toggle("all", "signal every process in it", all))}, 1, 2));
  int signal = operands.size() > 1 ? TRY(parse_any_signal(operands[1])) : SIGTERM;
  Container container = TRY(Container::open(call.root, operands[0]));
  const cgroups::ContainerGroup& group = container.record.group;
  // Without a pid namespace of its own, others may outlive the first process.
  if (all && !group.places.empty()) {
    if (!TRY(container.is_superseded())) TRY(group.signal_all(signal));
    return 0;
  }
  // SIGKILL ends the whole container, as it would by the end of a pid namespace.
  if (signal == SIGKILL && !container.record.own_pids && !group.places.empty() &&
      !TRY(container.is_superseded()) && !TRY(group.processes()).empty()) {
    TRY(group.signal_all(SIGKILL));
    if (container.is_alive()) std::ignore = signal_pidfd(container.pidfd(), SIGKILL);
    return 0;
  }
  if (!container.is_alive()) return not_running(container);
  TRY(signal_pidfd(container.pidfd(), signal));
  if (signal == SIGKILL && group.is_frozen()) TRY(group.signal_all(SIGKILL));
  return 0;
}

Result<int> delete_command(const CommandLine& call) {
  bool force = false;
  Words operands =
      TRY(call.parse({with_letter('f', flags::toggle("force", "kill it if it runs", force))}));
  Result<Container> found = Container::open(call.root, operands[0]);
  if (Result<> locked = found ? found->lock(force) : Failure(found.error()); !locked) {
    if (force && locked.error().code == ENOENT) return 0;
    return Failure(locked.error());
  }
  // As with runc, one that was never started needs no force. Engines rely on it.
  if (Status status = found->status();
      !force && status != Status::kStopped && status != Status::kCreated) {
    return fail("cannot delete container {} that is not stopped: {}", found->id(),
                to_string(status));
  }
  Result<Config> config = found->config();
  if (!config && config.error().code != ENOENT) {
    log_warning("poststop hooks, if there are any, cannot run: {}", config.error().message);
  }
  TRY(found->destroy(config ? &*config : nullptr));
  return 0;
}

Result<int> pause_command(const CommandLine& call) {
  Container container = TRY(open_locked(call, TRY(call.parse({}))[0]));
  if (Status status = container.status();
      status != Status::kRunning && status != Status::kCreated) {
    return not_running(container);
  }
  TRY(container.record.group.set_frozen(true));
  return 0;
}

Result<int> resume_command(const CommandLine& call) {
  Container container = TRY(open_locked(call, TRY(call.parse({}))[0]));
  if (Status status = container.status(); status != Status::kPaused) {
    return fail("container not paused: {} is {}", container.id(), to_string(status));
  }
  TRY(container.record.group.set_frozen(false));
  return 0;
}

Result<int> update_command(const CommandLine& call) {
  cgroups::Resources from_flags;
  std::string file;
  std::vector<flags::Flag> all = resource_flags(from_flags);
  all.push_back(with_letter('r', flags::text("resources", "FILE", "as JSON; - is stdin", file)));
  std::string id = TRY(call.parse(all))[0];
  // Read before the lock is taken, since standard input may take any time.
  Config config = TRY(TRY(Container::open(call.root, id)).config());
  cgroups::Resources from_file =
      file.empty() ? cgroups::Resources() : TRY(read_resources_file(file, config));

  Container container = TRY(open_locked(call, id));
  if (container.status() == Status::kStopped) return not_running(container);
  warn_of_new_rules(from_file.devices, config);
  TRY(container.record.group.update_limits({from_file, from_flags}));
  return 0;
}

}  // namespace brood::oci

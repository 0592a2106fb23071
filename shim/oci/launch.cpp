#include "shim/oci/launch.h"

#include <sys/resource.h>
#include <sys/stat.h>

#include <algorithm>

#include "base/files.h"
#include "base/paths.h"
#include "base/process.h"
#include "base/text.h"

namespace brood::oci {
namespace {

constexpr const char* kOomScore = "/proc/self/oom_score_adj";

Result<> take_count(std::string_view text, int& count) {
  count = to_number<int>(text).value_or(-1);
  if (count < 0) return fail("'{}' is not a count", printable(text));
  return {};
}

// The path for each of the group's places.
Result<Words> choose_subgroups(const cgroups::ContainerGroup& group, const Words& subgroups) {
  Words paths(group.places.size());
  for (const std::string& choice : subgroups) {
    size_t colon = choice.find(':');
    std::string path = colon == std::string::npos ? choice : choice.substr(colon + 1);
    if (std::ranges::count(split(path, '/'), "..") > 0) {
      return fail("'{}' must not hold '..'", printable(path));
    }
    if (colon == std::string::npos) {
      std::ranges::fill(paths, path);
      continue;
    }
    for (std::string_view name : split(std::string_view(choice).substr(0, colon), ',')) {
      const cgroups::Place* place = group.find(name);
      if (!place || place->is_unified()) return fail("'{}' is no v1 controller", printable(name));
      paths[place - group.places.data()] = path;
    }
  }
  return paths;
}

// Passes a descriptor, with `text`, to whoever listens at `socket`.
Result<> send_to(const std::string& socket, std::string_view text, int file) {
  Fd peer = TRY(connect_unix(socket));
  size_t sent = TRY(send_with_fds(peer.get(), text, {&file, 1}));
  return write_all(peer.get(), text.substr(sent));
}

Result<> send_listener(const Config& config, const Container& container, pid_t pid, int listener) {
  Object message;
  message.text("ociVersion", kSpecVersion).texts("fds", {"seccompFd"}).number("pid", pid);
  if (!config.listener_metadata.empty()) message.text("metadata", config.listener_metadata);
  Status status = pid == container.pid() ? Status::kCreated : Status::kRunning;
  std::string text =
      message.copy("state", container.state(status, container.pid(), &config).json()).line();
  return send_to(config.listener_path, text, listener);
}

// An engine may be watching for the file, so it appears whole.
Result<> write_pid_file(const LaunchOptions& options, pid_t pid) {
  if (options.pid_file.empty()) return {};
  std::string draft = fmt::format("{}.{}.new", options.pid_file, pid);
  Fd file = TRY(context(open_file(draft, O_WRONLY | O_CREAT | O_EXCL, 0644), "--pid-file"));
  Result<> written = write_all(file.get(), std::to_string(pid));
  if (written && rename(draft.c_str(), options.pid_file.c_str()) < 0)
    written = fail_errno("rename");
  if (!written) unlink(draft.c_str());
  return context(written, "--pid-file {}", options.pid_file);
}

}  // namespace

std::vector<flags::Flag> LaunchOptions::flags() {
  return {flags::text("pid-file", "FILE", "where to write the process's pid", pid_file),
          flags::text("pidfd-socket", "SOCKET", "where to send a pidfd of it", pidfd_socket),
          flags::text("console-socket", "SOCKET", "where to send the terminal's master",
                      console_socket),
          {"preserve-fds", "N", "pass on N descriptors after standard error",
           [this](std::string_view text) { return take_count(text, preserved_fds); }}};
}

Result<> LaunchOptions::check_terminal(const Process& process) const {
  if (process.terminal && detach && console_socket.empty()) {
    return fail("process.terminal: a detached process needs --console-socket for it");
  }
  if (!process.terminal && !console_socket.empty()) {
    return fail("--console-socket needs process.terminal");
  }
  return {};
}

Result<Child> start_child(const Birth& birth, const Process& process) {
  // If this fails, the step that sets the limit says so.
  for (const sandbox::ResourceLimit& wanted : process.rlimits) {
    auto resource = static_cast<int>(wanted.resource);
    rlimit limit{};
    if (getrlimit(resource, &limit) < 0 || limit.rlim_max >= wanted.hard) continue;
    limit.rlim_max = wanted.hard;
    setrlimit(resource, &limit);
  }
  if (!process.oom_score_adjust) return Child::start(birth);
  std::string own = TRY(read_file(kOomScore));
  TRY(context(write_file_at(AT_FDCWD, kOomScore, std::to_string(*process.oom_score_adjust)),
              "process.oomScoreAdj"));
  Result<Child> child = Child::start(birth);
  std::ignore = write_file_at(AT_FDCWD, kOomScore, own);
  return child;
}

Result<std::vector<sandbox::PidFile>> admit(const Container& container, const Child& child,
                                            const Words& subgroups) {
  const cgroups::ContainerGroup& group = container.record.group;
  Words paths = TRY(context(choose_subgroups(group, subgroups), "--cgroup"));
  auto path_in = [&](const cgroups::Place& place) { return paths[&place - group.places.data()]; };
  Result<> added;
  if (group.unified() && !child.started_in_cgroup()) {
    added = group.add_to_unified(child.pid(), path_in(*group.unified()));
  }
  if (!added && added.error().code == EBUSY && subgroups.empty() && container.is_alive()) {
    // The container has made cgroups of its own, so only those take processes.
    std::string path = group.unified()->mount + TRY(cgroups::unified_cgroup_of(container.pid()));
    if (is_within(path, group.unified()->path)) {
      added = group.add_to_unified(child.pid(), path.substr(group.unified()->path.size()));
    }
  }
  TRY(std::move(added));

  // A thread that moves itself takes no lock of the whole system, as a process does.
  std::vector<sandbox::PidFile> entrances;
  for (const cgroups::Place& place : group.places) {
    if (place.is_unified()) continue;
    std::string path = join_path(place.path, "./" + path_in(place));
    Fd file = TRY(open_file(path + "/tasks", O_WRONLY));
    entrances.push_back({std::move(file), "join cgroup " + path, "0"});
  }
  return entrances;
}

std::optional<uid_t> host_uid_of(const Config& config, const Process& process, pid_t pid) {
  if ((config.namespaces.listed & CLONE_NEWUSER) == 0) return process.identity.uid;
  return sandbox::outer_id(pid, sandbox::IdKind::kUser, process.identity.uid);
}

void give_away_pipes(const Child& child, const Config& config, const Process& process) {
  std::optional<uid_t> owner = host_uid_of(config, process, child.pid());
  if (process.terminal || !owner || owner == geteuid()) return;
  for (int fd = 0; fd < 3; ++fd) {
    struct stat info {};
    if (fstat(fd, &info) == 0 && S_ISFIFO(info.st_mode)) std::ignore = fchown(fd, *owner, -1);
  }
}

Result<Fd> take_terminal(Child& child, const Process& process, const LaunchOptions& options) {
  if (!process.terminal) return Fd();
  Fd master = TRY(child.expect<setup::Terminal>()).master;
  if (options.console_socket.empty()) return master;
  TRY(context(send_to(options.console_socket, "/dev/ptmx", master.get()), "--console-socket"));
  return Fd();
}

Result<> announce(const LaunchOptions& options, pid_t pid, std::string_view kind) {
  if (!options.pidfd_socket.empty()) {
    Fd pidfd = TRY(open_pidfd(pid));
    TRY(context(send_to(options.pidfd_socket, kind, pidfd.get()), "--pidfd-socket"));
  }
  return write_pid_file(options, pid);
}

// The channel is close-on-exec.
Result<> await_exec(const sandbox::ChildChannel& channel, const Config& config,
                    const Container& container, pid_t pid) {
  while (std::optional<setup::FromChild> next = TRY(channel.receive())) {
    if (const auto* failed = std::get_if<setup::Failed>(&*next)) return fail("{}", failed->why);
    if (const auto* listener = std::get_if<setup::Listener>(&*next)) {
      TRY(context(send_listener(config, container, pid, listener->seccomp.get()),
                  "linux.seccomp.listenerPath"));
    }
  }
  return {};
}

}  // namespace brood::oci

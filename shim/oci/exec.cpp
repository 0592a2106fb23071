// `exec`: another process in a running container.
#include <algorithm>

#include "base/files.h"
#include "base/text.h"
#include "shim/oci/commands.h"
#include "shim/oci/foreground.h"
#include "shim/oci/launch.h"
#include "shim/oci/payload.h"
#include "shim/sandbox/pivot.h"
#include "shim/sandbox/specialize.h"

namespace brood::oci {
namespace {

// How the process differs from the container's first one.
struct Changes {
  std::string file, cwd, user, apparmor, label;
  Words env, groups, capabilities, subgroups;
  bool terminal = false;
  bool no_new_privileges = false;

  std::vector<flags::Flag> flags() {
    auto each = [](char letter, const char* name, const char* value, const char* help,
                   Words& into) {
      auto take = [&into](std::string_view word) {
        into.emplace_back(word);
        return Result<>();
      };
      return flags::Flag{name, value, help, take, letter};
    };
    return {with_letter('p', flags::text("process", "FILE", "the whole process, as JSON", file)),
            flags::text("cwd", "FOLDER", "its working directory", cwd),
            each('e', "env", "NAME=VALUE", "add to its environment", env),
            with_letter('t', flags::toggle("tty", "give it a terminal", terminal)),
            with_letter('u', flags::text("user", "UID[:GID]", "who it runs as", user)),
            each('g', "additional-gids", "GID", "add a group", groups),
            each('c', "cap", "NAME", "add a capability", capabilities),
            each(0, "cgroup", "[CONTROLLER:]PATH", "a cgroup beneath the container's", subgroups),
            flags::toggle("no-new-privs", "set no_new_privs", no_new_privileges),
            flags::text("apparmor", "PROFILE", "its AppArmor profile", apparmor),
            flags::text("process-label", "LABEL", "its SELinux label", label)};
  }
};

Result<uint32_t> parse_id(std::string_view text) {
  std::optional<uint32_t> id = to_number<uint32_t>(text);
  if (!id || id == UINT32_MAX) return fail("'{}' is not a numeric id", printable(text));
  return *id;
}

Result<> apply(const Changes& changes, Process& process) {
  if (!changes.cwd.empty()) process.cwd = changes.cwd;
  if (!process.cwd.starts_with('/')) return fail("--cwd: must be an absolute path");
  for (const std::string& entry : changes.env) {
    if (entry.find('=') == std::string::npos) return fail("--env: must be NAME=VALUE");
    process.env.push_back(entry);
  }
  if (!changes.user.empty()) {
    size_t colon = changes.user.find(':');
    process.identity.uid = TRY(context(parse_id(changes.user.substr(0, colon)), "--user"));
    if (colon != std::string::npos) {
      process.identity.gid = TRY(context(parse_id(changes.user.substr(colon + 1)), "--user"));
    }
  }
  for (const std::string& group : changes.groups) {
    process.identity.groups.push_back(TRY(context(parse_id(group), "--additional-gids")));
  }
  for (const std::string& name : changes.capabilities) {
    uint64_t bit = Capabilities::only(TRY(context(parse_capability(name), "--cap"))).bits;
    auto& all = process.capabilities ? *process.capabilities : process.capabilities.emplace();
    for (Capabilities* set : {&all.bounding, &all.sets.permitted, &all.sets.effective})
      set->bits |= bit;
    all.sets.ambient.bits |= bit & all.sets.inheritable.bits;
  }
  process.terminal |= changes.terminal;
  process.no_new_privileges |= changes.no_new_privileges;
  if (!changes.apparmor.empty()) process.apparmor_profile = changes.apparmor;
  if (!changes.label.empty()) process.selinux_label = changes.label;
  return {};
}

Result<Process> choose_process(const Config& config, const Changes& changes, Words args) {
  Process first = config.process.value_or(Process());
  if (changes.file.empty()) {
    if (!args.empty() && args[0] == "--") args.erase(args.begin());
    if (args.empty()) return fail("give a program to run, or --process");
    first.args = std::move(args);
    first.terminal = false;
    return first;
  }
  Document document = TRY(Document::read(changes.file));
  Process process = read_process(document.root("process"));
  TRY(context(document.outcome(), "{}", changes.file));
  // Saying nothing must not be a way out of the container's confinement.
  if (!process.capabilities) process.capabilities = first.capabilities;
  if (!document.root()["noNewPrivileges"]) process.no_new_privileges = first.no_new_privileges;
  if (process.apparmor_profile.empty()) process.apparmor_profile = first.apparmor_profile;
  if (process.selinux_label.empty()) process.selinux_label = first.selinux_label;
  if (process.rlimits.empty()) process.rlimits = first.rlimits;
  if (!process.umask) process.umask = first.umask;
  if (!process.oom_score_adjust) process.oom_score_adjust = first.oom_score_adjust;
  if (!process.initial_cpus) process.initial_cpus = first.initial_cpus;
  if (!process.final_cpus) process.final_cpus = first.final_cpus;
  return process;
}

Result<> keep_to(const std::optional<cgroups::CpuSet>& cpus) {
  return cpus ? context(sandbox::set_affinity(*cpus), "process.execCPUAffinity") : Result<>();
}

// In the go-between. When the container first sees the new process, that has the container's root,
// and of the host's descriptors only those that it is meant to have.
Result<> approach(const Container& container, Payload& payload) {
  TRY(keep_to(payload.process.initial_cpus));
  TRY(label_next_exec(payload.process));
  std::string pid = std::to_string(container.pid());
  payload.groups_are_fixed = sandbox::groups_are_fixed(pid);
  Fd root = container.record.chrooted ? TRY(open_file("/proc/" + pid + "/root", O_PATH)) : Fd();
  int namespaces = TRY(sandbox::foreign_namespaces(container.pid()));
  // If it still lives, what was read by its pid was not a stranger's.
  if (!container.is_alive()) return fail("cannot exec in a stopped container");
  if (namespaces != 0) TRY(check(setns(container.pidfd(), namespaces), "join the container"));
  return root ? sandbox::change_root(root.get()) : Result<>();
}

Result<> live(const Config& config, const Payload& payload, ParentChannel& runtime) {
  TRY(sandbox::write_pid(TRY(runtime.expect<setup::Proceed>()).cgroups));
  const Process& process = payload.process;
  TRY(keep_to(process.final_cpus));
  if (!process.final_cpus && !process.initial_cpus) sandbox::reset_affinity();
  TRY(adopt_user_namespace(config, process));
  if (process.terminal) {
    Fd root = TRY(open_file("/", O_PATH));
    TRY(open_terminal(root.get(), process, runtime));
  }
  return become_payload(config, payload, runtime, [&](const Words& /*env*/) -> Result<> {
    TRY(runtime.send(setup::Ready{}));
    TRY(runtime.expect<setup::Proceed>());
    return {};
  });
}

}  // namespace

Result<int> exec_command(const CommandLine& call) {
  LaunchOptions options;
  Changes changes;
  bool ignore_paused = false;
  std::vector<flags::Flag> all = changes.flags();
  std::ranges::copy(options.flags(), std::back_inserter(all));
  all.push_back(
      with_letter('d', flags::toggle("detach", "return once it has started", options.detach)));
  all.push_back(flags::toggle("ignore-paused", "wait for a paused container", ignore_paused));
  Words operands = TRY(call.parse(all, 1, flags::Command::kAnyNumber));

  Container container = TRY(Container::open(call.root, operands[0]));
  Status status = container.status();
  if (status == Status::kStopped || status == Status::kCreating ||
      (status == Status::kPaused && !ignore_paused)) {
    return fail("cannot exec in a {} container", to_string(status));
  }
  Config config = TRY(container.config());
  Process process = TRY(choose_process(config, changes, {operands.begin() + 1, operands.end()}));
  TRY(apply(changes, process));
  TRY(options.check_terminal(process));
  Payload payload = TRY(plan_payload(config, process, options.preserved_fds));
  payload.new_keyring = container.record.new_keyring;
  payload.reports_exec = true;

  Birth birth{.approach = [&] { return approach(container, payload); },
              .kept_fds = payload.kept_fds,
              .life = [&](ParentChannel& runtime) { return live(config, payload, runtime); }};
  Child child = TRY(start_child(birth, process));
  sandbox::serve_errands(child, {.scheduler = process.scheduler});
  setup::Proceed given;
  given.cgroups = TRY(admit(container, child, changes.subgroups));
  TRY(child.proceed(std::move(given)));
  Fd terminal = TRY(take_terminal(child, process, options));
  give_away_pipes(child, config, process);
  TRY(child.expect<setup::Ready>());

  std::optional<Foreground> foreground;
  if (!options.detach) foreground.emplace(TRY(Foreground::begin(std::move(terminal))));
  TRY(announce(options, child.pid(), "setns"));
  TRY(child.proceed());
  TRY(await_exec(child.channel(), config, container, child.pid()));
  child.let_go();
  return foreground ? foreground->attend(child) : 0;
}

}  // namespace brood::oci

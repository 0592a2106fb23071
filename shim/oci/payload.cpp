#include "shim/oci/payload.h"

#include <linux/capability.h>
#include <sys/personality.h>
#include <sys/stat.h>
#include <sys/syscall.h>

#include <algorithm>

#include "base/files.h"
#include "base/log.h"
#include "base/paths.h"
#include "base/text.h"
#include "shim/sandbox/labels.h"
#include "shim/sandbox/mounts.h"
#include "shim/sandbox/specialize.h"

namespace brood::oci {
namespace {

constexpr const char* kDefaultPath = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin";

void narrow(Capabilities& set, uint64_t possible, std::string_view name, std::string_view why) {
  if (Capabilities lost{set.bits & ~possible}; lost.bits != 0) {
    log_warning("process.capabilities.{}: cannot grant {}: {}", name, to_string(lost), why);
  }
  set.bits &= possible;
}

Result<> settle_capabilities(const Config& config, Payload& payload) {
  ProcessCapabilities wanted = payload.process.capabilities.value_or(ProcessCapabilities());
  for (const std::string& name : wanted.unknown) {
    log_warning("process.capabilities: unknown capability '{}'", printable(name));
  }
  sandbox::CapabilitySets& sets = wanted.sets;
  uint64_t held = ~0ULL;  // as in any user namespace that one enters
  if ((config.namespaces.listed & CLONE_NEWUSER) == 0) {
    held = TRY(sandbox::current_capabilities()).permitted.bits;
  }
  narrow(wanted.bounding, held, "bounding", "the runtime lacks it");
  narrow(sets.permitted, held, "permitted", "the runtime lacks it");
  narrow(sets.effective, sets.permitted.bits, "effective", "it is not permitted");
  narrow(sets.inheritable, wanted.bounding.bits, "inheritable", "it is not in the bounding set");
  // Buildah lists ambient capabilities and no inheritable ones for every step, and means none.
  if (sets.inheritable.bits == 0) sets.ambient = {};
  narrow(sets.ambient, sets.permitted.bits & sets.inheritable.bits, "ambient",
         "it is not both permitted and inheritable");
  payload.bounding_set = wanted.bounding;
  payload.capabilities = sets;
  return {};
}

std::optional<std::string> variable(const Words& env, std::string_view name_and_equals) {
  for (const std::string& entry : env) {
    if (entry.starts_with(name_and_equals)) return entry.substr(name_and_equals.size());
  }
  return std::nullopt;
}

// Engines append the user's variables to the image's, and count on the last to win.
Words without_repeats(const Words& env) {
  Words unique;
  for (const std::string& entry : env) {
    std::string_view name(entry.data(), entry.find('=') + 1);
    auto earlier =
        std::ranges::find_if(unique, [&](const auto& each) { return each.starts_with(name); });
    (earlier == unique.end() ? unique.emplace_back() : *earlier) = entry;
  }
  return unique;
}

// The image's /etc/passwd may be a FIFO, a device or a link into /proc.
std::string home_of(int root, uid_t uid) {
  auto is_plain = [](const Result<Fd>& file) {
    struct stat info {};
    return file && fstat(file->get(), &info) == 0 && S_ISREG(info.st_mode) && info.st_size > 0;
  };
  if (!is_plain(sandbox::open_in_root(root, "/etc/passwd", O_PATH))) return "/";
  Result<Fd> file = sandbox::open_in_root(root, "/etc/passwd", O_RDONLY | O_NONBLOCK | O_NOCTTY);
  std::string text = is_plain(file) ? read_all(file->get(), 4 << 20).value_or("") : "";
  return home_in_passwd(text, uid);
}

// Engines tell 126 from 127 by these words.
Result<std::string> find_executable(const Process& process) {
  const std::string& name = process.args[0];
  Result<std::string> path =
      find_program(name, variable(process.env, "PATH=").value_or(kDefaultPath));
  if (!path) return fail("exec: \"{}\": executable file not found in $PATH", printable(name));
  struct stat info {};
  TRY(check(stat(path->c_str(), &info), "exec: \"{}\"", printable(name)));
  if (!S_ISREG(info.st_mode) ||
      (syscall(SYS_faccessat2, AT_FDCWD, path->c_str(), X_OK, AT_EACCESS) < 0 && errno == EACCES)) {
    return fail_code(EACCES, "exec: \"{}\"", printable(name));
  }
  return path;
}

// In a user namespace, only the runtime may raise a priority.
Result<> adopt_scheduler(const sandbox::Scheduler& scheduler, const ParentChannel& runtime) {
  Result<> set = sandbox::set_scheduler(0, scheduler);
  if (set || set.error().code != EPERM) return set;
  TRY(sandbox::Deputy(runtime).ask(sandbox::Errand::kSetScheduler));
  return {};
}

// What only containers have, and what needs privilege that the steps are about to drop.
Result<> set_attributes(const Config& config, Payload& payload, const ParentChannel& runtime) {
  Process& process = payload.process;
  if (payload.new_keyring) TRY(sandbox::leave_session_keyring());
  if (config.personality) TRY(check(personality(*config.personality), "linux.personality"));
  if (config.memory_policy) {
    TRY(context(sandbox::set_memory_policy(*config.memory_policy), "linux.memoryPolicy"));
  }
  if (process.scheduler)
    TRY(context(adopt_scheduler(*process.scheduler, runtime), "process.scheduler"));
  if (payload.groups_are_fixed && !config.keeps_callers_groups &&
      std::ranges::any_of(process.identity.groups,
                          [&](gid_t gid) { return gid != process.identity.gid; })) {
    return fail("process.user.additionalGids: this user namespace does not let groups change");
  }

  // By descriptor and with no magic links, so that /proc/self/fd/N cannot lead to the host.
  Fd root = TRY(open_file("/", O_PATH | O_DIRECTORY));
  Fd cwd = TRY(
      context(sandbox::open_in_root(root.get(), process.cwd, O_PATH | O_DIRECTORY), "process.cwd"));
  TRY(check(fchdir(cwd.get()), "process.cwd: {}", process.cwd));
  if (variable(process.env, "HOME=").value_or("").empty()) {
    std::erase(process.env, "HOME=");
    process.env.push_back("HOME=" + home_of(root.get(), process.identity.uid));
  }
  if (process.is_socket_activated) {  // the pid is 1 only in a new pid namespace
    process.env.push_back(fmt::format("LISTEN_PID={}", getpid()));
    process.env = without_repeats(process.env);
  }
  return {};
}

void describe(const Payload& payload, sandbox::Specialization& job) {
  const Process& process = payload.process;
  job.kept_fds = payload.kept_fds;
  job.keeps_stdio = true;

  job.preparation.bounding_set = payload.bounding_set;
  job.preparation.no_new_privileges = process.no_new_privileges;
  job.launch.rlimits = process.rlimits;
  job.launch.ioprio = process.io_priority;
  job.launch.umask = process.umask;
  job.launch.identity = process.identity;
  job.launch.capabilities = payload.capabilities;
  job.launch.filter = payload.filter;
  // Without no_new_privs, loading a filter takes CAP_SYS_ADMIN. Holding it to the end lets the
  // filter come last, so that a profile need allow nothing but the exec. That exec drops it: the
  // kernel builds the new sets from the bounding, inheritable and ambient ones alone.
  if (payload.filter && !process.no_new_privileges) {
    job.launch.capabilities.effective.bits |= Capabilities::only(CAP_SYS_ADMIN).bits;
    job.launch.capabilities.permitted.bits |= Capabilities::only(CAP_SYS_ADMIN).bits;
  }
}

}  // namespace

Result<Payload> plan_payload(const Config& config, const Process& process, int preserved_fds) {
  Payload payload{.process = process};
  payload.process.env = without_repeats(process.env);
  // There may be gaps. The runtime's own descriptors fill them, but those are close-on-exec.
  for (int fd = 3, last = std::min(preserved_fds, getdtablesize()) + 2; fd <= last; ++fd) {
    if (fcntl(fd, F_GETFD) == 0) payload.kept_fds.push_back(fd);
  }
  TRY(settle_capabilities(config, payload));
  payload.filter = TRY(compile_filter(config, payload.bounding_set));
  return payload;
}

std::string home_in_passwd(std::string_view passwd, uid_t uid) {
  for (std::string_view line : split(passwd, '\n')) {
    std::vector<std::string_view> fields = split(line, ':');
    if (fields.size() > 5 && to_number<uid_t>(fields[2]) == uid) return std::string(fields[5]);
  }
  return "/";
}

Result<> adopt_user_namespace(const Config& config, const Process& process) {
  if ((config.namespaces.listed & CLONE_NEWUSER) == 0) return {};
  return context(sandbox::become_root_of_user_namespace(process.identity), "process.user");
}

Result<> open_terminal(int root, const Process& process, const ParentChannel& runtime) {
  Fd master =
      TRY(context(sandbox::take_terminal_in(root, process.identity.uid, process.console_size),
                  "process.terminal"));
  return runtime.send(setup::Terminal{std::move(master)});
}

Result<> label_next_exec(const Process& process) {
  if (!process.apparmor_profile.empty()) {
    TRY(context(sandbox::set_exec_profile(process.apparmor_profile), "process.apparmorProfile"));
  }
  if (process.selinux_label.empty()) return {};
  return context(sandbox::set_exec_context(process.selinux_label), "process.selinuxLabel");
}

Result<> become_payload(const Config& config, Payload payload, ParentChannel& runtime,
                        const std::function<Result<>(const Words& env)>& await_start) {
  const Process& process = payload.process;
  TRY(set_attributes(config, payload, runtime));
  std::vector<char*> argv = c_strings(process.args);
  std::vector<char*> envp = c_strings(process.env);
  std::string program;

  auto& job = *new sandbox::Specialization();
  describe(payload, job);
  job.keeps_groups = payload.groups_are_fixed || config.keeps_callers_groups;
  job.kept_fds.push_back(runtime.fd());
  job.await_start = [&]() -> Result<> {
    TRY(sandbox::make_undumpable());  // a change of ids may have undone it
    if (!process.args.empty()) program = TRY(find_executable(process));
    return await_start(process.env);
  };
  TRY(sandbox::prepare(job));
  if (process.terminal) TRY(check(ioctl(STDIN_FILENO, TIOCSCTTY, 0), "take the terminal"));
  TRY(sandbox::specialize(job));

  // The filter is on, so what follows goes through the gate. The exec takes its key away.
  SendCall gated = [&job](int socket, const msghdr* header, int flags) {
    return job.gate.call(SYS_sendmsg, socket, header, flags);
  };
  if (job.listener) {
    // Never destroyed: close() might wait for the very agent that this is on its way to.
    auto& listener = *new setup::FromChild(setup::Listener{std::move(job.listener)});
    TRY(runtime.send(listener, gated));
  }
  execve(program.c_str(), argv.data(), envp.data());
  Error error = fail_errno("exec {}", printable(program)).value();
  if (payload.reports_exec) {
    std::ignore = runtime.send(setup::Failed{error.message}, gated);
  } else {
    std::ignore = write_all(STDERR_FILENO, fmt::format("brood-oci: {}\n", error.message));
  }
  _exit(error.code == ENOENT ? 127 : 126);
}

}  // namespace brood::oci

#include "shim/sandbox/specialize.h"

#include <sched.h>
#include <sys/mount.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/sysmacros.h>

#include <span>

#include "base/files.h"
#include "policy/option_values.h"
#include "shim/sandbox/labels.h"
#include "shim/sandbox/mounts.h"
#include "shim/sandbox/root.h"

namespace brood::sandbox {
namespace {

using Role = Specialization::Role;

// Closes descriptors behind the backs of their owners, which are never destroyed.
Result<> close_all_but(const Specialization& job, std::vector<int> others) {
  others.insert(others.end(), job.kept_fds.begin(), job.kept_fds.end());
  return close_other_descriptors(std::move(others));
}

// These steps have every capability, and the root may be a stranger's image or hold a folder that
// jobs write to. So they open what they change without following any symlink.

// ---- Before parking ----

Result<> join_namespaces(Specialization& job) {
  TRY(set_effective(kAllCapabilities));
  for (const auto& [handle, kind] : job.preparation.handles) {
    TRY(check(setns(handle.get(), kind), "setns"));
  }
  if (job.role == Role::kOwnedJob) return set_capabilities({});  // they were only for that
  if (job.preparation.namespaces == 0) return {};
  TRY(check(setns(job.preparation.keeper.get(), job.preparation.namespaces), "setns"));
  return {};
}

Result<> leave_the_zygote_behind(Specialization& job) {
  TRY(check(setsid(), "start a session"));
  TRY(reset_signals());
  if (!job.image) return {};
  Invocation::rehearse();
  TRY(renew_stack_canary(job.canary_copies));
  return reseed_libc();
}

Result<> warm_up(Specialization& job) {
  if (job.warm_up) {
    TRY(set_effective({}));
    job.warm_up();
    TRY(set_effective(kAllCapabilities));
  }
  // Capabilities and filters belong to a thread, so a second one would stay unconfined.
  // An owned zygote's filter forbids this way to ask, and the daemon looks from outside.
  if (job.role == Role::kOwnedJob || unshare(CLONE_THREAD) == 0) return {};
  if (errno != EINVAL) return fail_errno("look for threads");
  return fail("a fork handler started a thread in the spare");
}

// Until now, 1 and 2 were the daemon's log.
Result<> silence_stdio(Specialization& job) {
  if (job.keeps_stdio) return {};
  Fd null = TRY(open_plain_path("/dev/null", O_RDWR));
  struct stat info {};
  if (fstat(null.get(), &info) != 0 || !S_ISCHR(info.st_mode) || info.st_rdev != makedev(1, 3)) {
    return fail("/dev/null is not the null device");
  }
  for (int fd = 0; fd < 3; ++fd) TRY(check(dup2(null.get(), fd), "descriptor {}", fd));
  if (null.get() < 3) TRY(check(fcntl(null.release(), F_SETFD, 0), "/dev/null"));
  return {};
}

Result<> show_cgroups_early(Specialization& job) {
  return show_cgroups(job.preparation.cgroup_view, job.gate);
}

Result<> open_account_files(Specialization& job) {
  if (!job.preparation.own_accounts) return {};
  job.passwd = TRY(open_plain_path("/etc/passwd", O_WRONLY | O_APPEND));
  job.group = TRY(open_plain_path("/etc/group", O_WRONLY | O_APPEND));
  return {};
}

Result<> draft_landlock(Specialization& job) {
  const std::optional<LandlockPlan>& plan = job.preparation.landlock;
  if (!plan) return {};
  job.landlock = TRY(Landlock::make());
  for (const auto& path : plan->readable) TRY(job.landlock.allow(path, Landlock::Access::kRead));
  for (const auto& path : plan->writable)
    TRY(job.landlock.allow(path, Landlock::Access::kReadWrite));
  return {};
}

Result<> drop_bounding_set(Specialization& job) {
  TRY(limit_bounding_set({job.preparation.bounding_set.bits | job.dropped_by_zygote.bits}));
  return job.preparation.no_new_privileges ? forbid_new_privileges() : Result<>();
}

Result<> enter_seccomp_early(Specialization& job) {
  if (!job.preparation.filter) return {};
  job.listener = TRY(job.gate.load_filter(*job.preparation.filter,
                                          {SYS_mount, SYS_move_mount, SYS_umount2, SYS_unshare}));
  return {};
}

Result<> join_cgroups(Specialization& job) {
  TRY(write_pid(job.preparation.cgroups));
  return close_all_but(job,
                       {job.listener.get(), job.landlock.fd(), job.passwd.get(), job.group.get()});
}

// ---- Once the tenant is known ----

Result<> resize_scratch(Specialization& job) {
  const std::optional<uint64_t>& bytes = job.launch.tenancy.scratch_bytes;
  if (!bytes) return {};
  std::string size = scratch_size_setting(*bytes);
  constexpr unsigned long kFlags = MS_REMOUNT | MS_NOSUID | MS_NODEV;
  TRY(check(job.gate.call(SYS_mount, 0, kStoragePath, 0, kFlags, size.c_str()), "remount"));
  return {};
}

Result<> mount_storage(Specialization& job) {
  Tenancy& tenancy = job.launch.tenancy;
  if (Fd tree = std::move(tenancy.storage_tree)) {
    TRY(check(job.gate.call(SYS_move_mount, tree.get(), "", AT_FDCWD, kStoragePath,
                            MOVE_MOUNT_F_EMPTY_PATH),
              "{}", kStoragePath));
  } else if (tenancy.storage == StorageMode::kWrite) {
    const Identity& owner = job.launch.identity;
    Fd folder = TRY(open_plain_path(kStoragePath, O_RDONLY | O_DIRECTORY));
    TRY(check(fchown(folder.get(), owner.uid, owner.gid), "{}", kStoragePath));
    TRY(check(fchmod(folder.get(), 0700), "{}", kStoragePath));
  }
  if (tenancy.storage != StorageMode::kWrite) return {};
  return job.landlock.allow(kStoragePath, Landlock::Access::kReadWrite);
}

Result<> add_account(Specialization& job) {
  if (!job.passwd) return {};
  TRY(write_all(Fd(std::move(job.passwd)).get(), job.launch.tenancy.passwd_lines));
  return write_all(Fd(std::move(job.group)).get(), job.launch.tenancy.group_lines);
}

// ---- With the request ----

Result<> write_pid_files(Specialization& job) { return write_pid(job.launch.pid_files); }

Result<> show_cgroups_late(Specialization& job) {
  return show_cgroups(job.launch.cgroup_view, job.gate);
}

Result<> adopt_stdio(Specialization& job) {
  if (job.launch.stdin_copied) {
    std::string news = TRY(read_all(job.launch.stdin_copied.get()));
    if (news != "\n") return fail("{}", news.empty() ? "the job's relay was killed" : news);
  }
  for (int fd = 0; fd < static_cast<int>(job.launch.stdio.size()); ++fd) {
    TRY(check(dup2(job.launch.stdio[fd].get(), fd), "descriptor {}", fd));
    TRY(job.landlock.allow_reopening(fd));
  }
  return {};
}

Result<> make_terminal(Specialization& job) {
  const Launch& launch = job.launch;
  if (!launch.terminal) return {};
  return take_own_terminal(*launch.terminal, launch.identity.uid, launch.identity.gid);
}

Result<> adopt_arguments(Specialization& job) {
  const Launch& launch = job.launch;
  if (launch.umask) umask(*launch.umask);
  if (!launch.name.empty()) TRY(check(prctl(PR_SET_NAME, launch.name.c_str()), "set the name"));
  // A fork that becomes a zygote keeps the environment that its libraries were loaded with.
  if (!job.image || (job.role == Role::kOwnedZygote && !launch.executes)) return {};
  job.command.insert(job.command.end(), launch.argv.begin(), launch.argv.end());
  if (!launch.name.empty() && !job.command.empty()) job.command[0] = launch.name;
  if (job.amend_environment && !launch.executes) job.amend_environment(job.launch.env);
  return job.image->replace(job.command, launch.env);
}

Result<> set_scheduling(Specialization& job) {
  const Launch& launch = job.launch;
  if (launch.priority) {
    TRY(check(setpriority(PRIO_PROCESS, 0, static_cast<int>(*launch.priority)), "priority"));
  }
  if (launch.ioprio) {
    constexpr int kWhoProcess = 1;  // <linux/ioprio.h> is not valid C++
    TRY(check(syscall(SYS_ioprio_set, kWhoProcess, 0, launch.ioprio->value), "ioprio"));
  }
  if (!launch.oom_score_adjust) return {};
  return context(
      write_file_at(AT_FDCWD, "/proc/self/oom_score_adj", std::to_string(*launch.oom_score_adjust)),
      "oom_score_adjust");
}

Result<> close_descriptors(Specialization& job) {
  return close_all_but(job, {job.landlock.fd(), job.launch.user_namespace.get()});
}

Result<> set_limits(Specialization& job) {
  for (const ResourceLimit& limit : job.launch.rlimits) {
    auto resource = static_cast<int>(limit.resource);
    rlimit values{limit.soft, limit.hard};
    if (setrlimit(resource, &values) != 0) {
      return fail_errno("rlimit {}{}", rlimit_name(resource),
                        errno == EPERM ? " is above what Brood itself may have" : "");
    }
    if (resource == RLIMIT_STACK && job.image) TRY(size_thread_stacks(limit.soft));
  }
  return {};
}

Result<> switch_user(Specialization& job) {
  const Identity& identity = job.launch.identity;
  if (job.role == Role::kOwnedJob) return {};
  return job.keeps_groups ? switch_ids(identity.uid, identity.gid) : switch_identity(identity);
}

// That ends every privilege over the host. It also fills the bounding set again, which can be
// emptied only once the capabilities that are to cross an exec are inheritable.
Result<> enter_user_namespace(Specialization& job) {
  Fd handle = std::move(job.launch.user_namespace);
  if (!handle) return {};
  TRY(set_effective(kAllCapabilities));
  TRY(check(setns(handle.get(), CLONE_NEWUSER), "setns"));
  CapabilitySets sets = TRY(current_capabilities());
  sets.inheritable = job.launch.capabilities.inheritable;
  TRY(set_capabilities(sets));
  return limit_bounding_set({});
}

Result<> drop_capabilities(Specialization& job) {
  TRY(set_capabilities(job.launch.capabilities));
  // A change of ids hands the process's own files under /proc to root. An exec would undo that.
  if (job.image) TRY(check(prctl(PR_SET_DUMPABLE, 1, 0, 0, 0), "make the process dumpable"));
  return {};
}

Result<> enter_label(Specialization& job) {
  return job.launch.seclabel.empty() ? Result<>() : enter_security_label(job.launch.seclabel);
}

Result<> enter_landlock(Specialization& job) { return job.landlock.enforce(); }

Result<> take_over_files(Specialization& job) {
  if (job.as_the_job) job.as_the_job();
  return {};
}

Result<> enter_workdir(Specialization& job) {
  const std::string& path = job.launch.workdir;
  if (!path.empty()) TRY(check(chdir(path.c_str()), "workdir {}", path));
  return {};
}

Result<> await_start(Specialization& job) {
  return job.await_start ? job.await_start() : Result<>();
}

Result<> enter_seccomp(Specialization& job) {
  if (!job.launch.filter) return {};
  if (job.launch.own_keyring) TRY(leave_session_keyring());
  job.listener = TRY(job.gate.load_filter(*job.launch.filter, {SYS_sendmsg, SYS_close}));
  return {};
}

struct Step {
  std::string_view name;
  Result<> (*run)(Specialization&);
};

// The cgroups come last, so that a job's figures count none of these steps.
constexpr Step kPrepare[] = {
    {"join namespaces", join_namespaces},
    {"reset process state", leave_the_zygote_behind},
    {"run fork hooks", warm_up},
    {"close the log", silence_stdio},
    {"show cgroups", show_cgroups_early},
    {"open account files", open_account_files},
    {"draft Landlock rules", draft_landlock},
    {"drop bounding set", drop_bounding_set},
    {"enter seccomp", enter_seccomp_early},
    {"join cgroups", join_cgroups},
};

constexpr Step kMoveIn[] = {
    {"resize scratch", resize_scratch},
    {"mount storage", mount_storage},
    {"add account", add_account},
};

constexpr Step kForSpare[] = {
    {"show cgroups", show_cgroups_early},
    {"open account files", open_account_files},
};

// Order matters. Limits and ids need capabilities. The working
// directory is the client's choice, so it is entered without privilege. A profile may forbid any
// step, so it comes last, unless it is the default one and was loaded above.
constexpr Step kSpecialize[] = {
    {"write pid", write_pid_files},
    {"show cgroups", show_cgroups_late},
    {"adopt stdio", adopt_stdio},
    {"make a terminal", make_terminal},
    {"adopt arguments", adopt_arguments},
    {"set scheduling", set_scheduling},
    {"close descriptors", close_descriptors},
    {"set limits", set_limits},
    {"switch user", switch_user},
    {"enter user namespace", enter_user_namespace},
    {"drop capabilities", drop_capabilities},
    {"enter security label", enter_label},
    {"enter Landlock", enter_landlock},
    {"take over the preload's files", take_over_files},
    {"enter working directory", enter_workdir},
    {"start container process", await_start},
    {"enter seccomp", enter_seccomp},
};

Result<> run_steps(std::span<const Step> steps, Specialization& job) {
  for (const Step& step : steps) TRY(context(step.run(job), "{}", step.name));
  return {};
}

}  // namespace

Result<> write_pid(const std::vector<PidFile>& files) {
  for (const PidFile& entry : files) {
    TRY(context(write_all(entry.file.get(), entry.text), "{}", entry.name));
  }
  return {};
}

Result<> prepare(Specialization& job) { return run_steps(kPrepare, job); }

Result<> move_in(Specialization& job) {
  return std::exchange(job.has_moved_in, true) ? Result<>() : run_steps(kMoveIn, job);
}

Result<> move_in_for_spare(Tenancy tenancy, CgroupView cgroup_view, bool own_accounts) {
  Specialization job{
      .preparation = {.own_accounts = own_accounts, .cgroup_view = std::move(cgroup_view)},
      .launch = {.tenancy = std::move(tenancy)}};
  TRY(run_steps(kForSpare, job));
  return move_in(job);
}

Result<> specialize(Specialization& job) {
  TRY(move_in(job));
  return run_steps(kSpecialize, job);
}

}  // namespace brood::sandbox

#include "shim/host/facilities.h"

#include <sched.h>
#include <sys/syscall.h>
#include <sys/utsname.h>

#include "base/files.h"
#include "base/paths.h"
#include "base/text.h"
#include "shim/host/trial.h"
#include "shim/sandbox/mounts.h"

namespace brood::host {
namespace {

constexpr std::pair<int, int> kOldestKernel{5, 15};

std::string setting(const char* name) {
  return std::string(trim(read_file(join_path("/proc/sys", name)).value_or("")));
}

std::string kernel_advice() {
  return fmt::format("Brood needs Linux {}.{} or later, and this is {}: upgrade the kernel",
                     kOldestKernel.first, kOldestKernel.second, kernel_release());
}

Result<> mount_proc() {
  return sandbox::new_filesystem("proc", {}, sandbox::proc_atime_attributes()).map([](Fd) {});
}

}  // namespace

std::string kernel_release() {
  utsname system{};
  uname(&system);
  return system.release;
}

Result<> check_kernel_version() {
  std::string release = kernel_release();
  std::vector<std::string_view> parts = split(release, '.');
  parts.resize(2);
  parts[1] = parts[1].substr(0, parts[1].find_first_not_of("0123456789"));
  std::pair version{to_number<int>(parts[0]).value_or(0), to_number<int>(parts[1]).value_or(0)};
  if (version >= kOldestKernel) return {};
  return fail("{}", kernel_advice());
}

Result<> check_system_calls() {
  constexpr std::pair<long, const char*> kCalls[] = {{SYS_mount_setattr, "mount_setattr"},
                                                     {SYS_close_range, "close_range"},
                                                     {SYS_openat2, "openat2"},
                                                     {SYS_pidfd_open, "pidfd_open"}};
  for (auto [number, name] : kCalls) {
    // With these arguments, each does nothing but fail.
    if (syscall(number, -1, -2, -1, 0, 0) == 0 || errno != ENOSYS) continue;
    if (!check_kernel_version()) return fail("there is no {}: {}", name, kernel_advice());
    return fail("a seccomp filter around Brood hides {}: update the container's runtime", name);
  }
  return {};
}

Result<> check_proc() {
  return try_in_child([]() -> Result<> {
    TRY(check(unshare(CLONE_NEWNS | CLONE_NEWPID), "make mount and pid namespaces"));
    return try_in_child([]() -> Result<> {
      Result<> mounted = mount_proc();
      if (mounted || mounted.error().code != EPERM) return mounted;
      return fail(
          "{}: parts of /proc are masked, as in a container, and the kernel then allows no other "
          "(start the container with --security-opt systempaths=unconfined for Docker, "
          "--security-opt unmask=ALL for Podman, or procMount: Unmasked for Kubernetes)",
          mounted.error().message);
    });
  });
}

std::string user_namespace_advice() {
  if (setting("user/max_user_namespaces") == "0") {
    return "user namespaces are turned off (as root: sysctl -w user.max_user_namespaces=15000)";
  }
  if (setting("kernel/unprivileged_userns_clone") == "0") {
    return "user namespaces are turned off (as root: sysctl -w kernel.unprivileged_userns_clone=1)";
  }
  if (setting("kernel/apparmor_restrict_unprivileged_userns") == "1") {
    return fmt::format(
        "AppArmor keeps ordinary users from user namespaces (as root, load the profile 'abi "
        "<abi/4.0>, profile brood {} flags=(unconfined) {{ userns, }}', or run: sysctl -w "
        "kernel.apparmor_restrict_unprivileged_userns=0)",
        real_path("/proc/self/exe").value_or("brood-daemon"));
  }
  return "user namespaces are forbidden here, or their limit is reached (in a container, give it a "
         "seccomp and AppArmor profile that allows unshare and mount; in a unit, remove "
         "RestrictNamespaces=; leave any chroot; see user.max_user_namespaces; or run Brood as "
         "root)";
}

uid_t unmapped_uid() { return to_number<uid_t>(setting("kernel/overflowuid")).value_or(65534); }

}  // namespace brood::host

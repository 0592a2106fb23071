#include "shim/oci/labels.h"

#include "base/files.h"
#include "base/probe.h"

namespace brood::oci {
namespace {

Result<> request_profile(const std::string& profile) {
  auto enabled = TRY(if_present(read_file("/sys/module/apparmor/parameters/enabled")));
  if (!enabled || !enabled->starts_with('Y')) {
    if (profile == "unconfined") return {};
    return fail("'{}' needs AppArmor, which this host does not run", profile);
  }
  Result<> written = write_file_at(AT_FDCWD, "/proc/self/attr/apparmor/exec", "exec " + profile);
  if (!written && written.error().code == ENOENT) return fail("no profile '{}' is loaded", profile);
  return written;
}

Result<> request_context(const std::string& label) {
  if (!TRY(selinux_is_on())) {
    return fail("'{}' needs SELinux, which this host does not run", label);
  }
  return write_file_at(AT_FDCWD, "/proc/self/attr/exec", label);
}

}  // namespace

Result<bool> selinux_is_on() {
  // Until a policy is loaded, SELinux calls every process "kernel", and accepts any label.
  return TRY(is_present("/sys/fs/selinux/enforce")) &&
         !TRY(read_file("/proc/self/attr/current")).starts_with("kernel");
}

Result<> label_next_exec(const Process& process) {
  if (!process.apparmor_profile.empty()) {
    TRY(context(request_profile(process.apparmor_profile), "process.apparmorProfile"));
  }
  if (process.selinux_label.empty()) return {};
  return context(request_context(process.selinux_label), "process.selinuxLabel");
}

}  // namespace brood::oci

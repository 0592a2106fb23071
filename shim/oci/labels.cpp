#include "shim/oci/labels.h"

#include "base/files.h"

namespace brood::oci {
namespace {

Result<> request_profile(const std::string& profile) {
  if (!read_file("/sys/module/apparmor/parameters/enabled").value_or("").starts_with('Y')) {
    if (profile == "unconfined") return {};
    return fail("'{}' needs AppArmor, which this host does not run", profile);
  }
  Result<> written = write_file_at(AT_FDCWD, "/proc/self/attr/apparmor/exec", "exec " + profile);
  if (!written && written.error().code == ENOENT) return fail("no profile '{}' is loaded", profile);
  return written;
}

Result<> request_context(const std::string& label) {
  if (!selinux_is_on()) return fail("'{}' needs SELinux, which this host does not run", label);
  return write_file_at(AT_FDCWD, "/proc/self/attr/exec", label);
}

}  // namespace

bool selinux_is_on() {
  // Until a policy is loaded, SELinux calls every process "kernel", and accepts any label.
  return access("/sys/fs/selinux/enforce", F_OK) == 0 &&
         !read_file("/proc/self/attr/current").value_or("kernel").starts_with("kernel");
}

Result<> label_next_exec(const Process& process) {
  if (!process.apparmor_profile.empty()) {
    TRY(context(request_profile(process.apparmor_profile), "process.apparmorProfile"));
  }
  if (process.selinux_label.empty()) return {};
  return context(request_context(process.selinux_label), "process.selinuxLabel");
}

}  // namespace brood::oci

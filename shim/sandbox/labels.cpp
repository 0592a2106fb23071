#include "shim/sandbox/labels.h"

#include "base/files.h"
#include "base/probe.h"

namespace brood::sandbox {
namespace {

constexpr const char* kProfileFile = "/proc/self/attr/apparmor/current";
constexpr const char* kContextFile = "/proc/self/attr/current";

Result<> ask_apparmor(const char* file, std::string_view verb, const std::string& profile) {
  Result<> written = write_file_at(AT_FDCWD, file, fmt::format("{} {}", verb, profile));
  if (written) return {};
  if (written.error().code == ENOENT) return fail("no AppArmor profile '{}' is loaded", profile);
  return fail_code(written.error().code, "enter the AppArmor profile '{}'", profile);
}

Result<> ask_selinux(const char* file, const std::string& label) {
  return context(write_file_at(AT_FDCWD, file, label), "enter the SELinux context '{}'", label);
}

// Until a policy is loaded, SELinux calls every process "kernel", and accepts any label.
Result<bool> has_selinux_policy() { return !TRY(read_file(kContextFile)).starts_with("kernel"); }

}  // namespace

Result<> enter_security_label(const std::string& label) {
  if (read_file(kProfileFile)) return ask_apparmor(kProfileFile, "changeprofile", label);
  if (has_selinux_policy() == true) return ask_selinux(kContextFile, label);
  return fail("seclabel '{}' needs AppArmor or SELinux, and this host runs neither", label);
}

Result<bool> selinux_is_on() {
  return TRY(is_present("/sys/fs/selinux/enforce")) ? has_selinux_policy() : false;
}

Result<> set_exec_profile(const std::string& profile) {
  auto enabled = TRY(if_present(read_file("/sys/module/apparmor/parameters/enabled")));
  if (enabled && enabled->starts_with('Y')) {
    return ask_apparmor("/proc/self/attr/apparmor/exec", "exec", profile);
  }
  if (profile == "unconfined") return {};
  return fail("'{}' needs AppArmor, which this host does not run", profile);
}

Result<> set_exec_context(const std::string& label) {
  if (TRY(selinux_is_on())) return ask_selinux("/proc/self/attr/exec", label);
  return fail("'{}' needs SELinux, which this host does not run", label);
}

}  // namespace brood::sandbox

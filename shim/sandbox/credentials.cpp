#include "shim/sandbox/credentials.h"

#include <grp.h>
#include <linux/keyctl.h>
#include <sys/capability.h>
#include <sys/prctl.h>
#include <sys/syscall.h>

namespace brood::sandbox {
namespace {

// Not cap_max_bits(): that is 0 until libcap's constructor has run, and the zygote's may be first.
constexpr cap_value_t kSetBits = 64;

// The sets go to libcap's capget and capset as they are. Its cap_t would cost a call for each bit,
// a dozen times in every job.
using Words = __user_cap_data_struct[_LINUX_CAPABILITY_U32S_3];
constexpr std::pair<__u32 __user_cap_data_struct::*, Capabilities CapabilitySets::*> kSets[] = {
    {&__user_cap_data_struct::effective, &CapabilitySets::effective},
    {&__user_cap_data_struct::permitted, &CapabilitySets::permitted},
    {&__user_cap_data_struct::inheritable, &CapabilitySets::inheritable},
};

// All but the ambient set, which the kernel cuts down to what stays permitted and inheritable.
Result<> write_sets(const CapabilitySets& sets) {
  __user_cap_header_struct self{.version = _LINUX_CAPABILITY_VERSION_3};
  Words words{};
  for (auto [word, set] : kSets) {
    words[0].*word = static_cast<__u32>((sets.*set).bits);
    words[1].*word = static_cast<__u32>((sets.*set).bits >> 32);
  }
  if (capset(&self, words) == 0) return {};
  int code = errno;
  Capabilities held = TRY(current_capabilities()).permitted;
  Capabilities lacking{sets.permitted.bits & ~held.bits};
  if (lacking.bits != 0) return fail("Brood itself lacks {}", to_string(lacking));
  return fail_code(code, "set capabilities");
}

Result<> set_groups(const std::vector<gid_t>& groups) {
  Result<int> set = check(setgroups(groups.size(), groups.data()), "set groups");
  // In a user namespace with no subordinate ids, the kernel lets nobody drop the user's groups.
  if (!set && set.error().code == EPERM && groups.empty() &&
      TRY(current_capabilities()).effective.has(CAP_SETGID)) {
    return {};
  }
  return set.map([](int) {});
}

}  // namespace

Result<CapabilitySets> current_capabilities() {
  __user_cap_header_struct self{.version = _LINUX_CAPABILITY_VERSION_3};
  Words words{};
  TRY(check(capget(&self, words), "read capabilities"));
  CapabilitySets sets;
  for (auto [word, set] : kSets) (sets.*set).bits = uint64_t{words[1].*word} << 32 | words[0].*word;
  return sets;
}

Result<> set_capabilities(const CapabilitySets& sets) {
  TRY(write_sets(sets));
  if (sets.inheritable.bits != 0) TRY(check(cap_reset_ambient(), "clear ambient capabilities"));
  for (cap_value_t value = 0; value < kSetBits; ++value) {
    if (!sets.ambient.has(value)) continue;
    TRY(check(cap_set_ambient(value, CAP_SET), "make {} ambient", capability_name(value)));
  }
  CapabilitySets now = TRY(current_capabilities());
  now.ambient = sets.ambient;
  if (now != sets) return fail("the kernel left {} permitted", to_string(now.permitted));
  return {};
}

Result<> set_effective(Capabilities wanted) {
  CapabilitySets sets = TRY(current_capabilities());
  sets.effective = {wanted.bits & sets.permitted.bits};
  return write_sets(sets);
}

Result<> limit_bounding_set(Capabilities keep) {
  for (cap_value_t value = 0; value < kSetBits; ++value) {
    if (keep.has(value)) continue;
    int held = cap_get_bound(value);
    if (held < 0 && errno == EINVAL) break;  // past the last one that this kernel has
    if (held != 0 && cap_drop_bound(value) != 0) {
      return fail_errno("drop capability {} from the bounding set", value);
    }
  }
  return {};
}

Result<> switch_identity(const Identity& identity) {
  TRY(set_groups(identity.groups));
  return switch_ids(identity.uid, identity.gid);
}

Result<> switch_ids(uid_t uid, gid_t gid) {
  TRY(check(setresgid(gid, gid, gid), "become gid {}", gid));
  TRY(check(prctl(PR_SET_KEEPCAPS, 1, 0, 0, 0), "keep capabilities"));
  TRY(check(setresuid(uid, uid, uid), "become uid {}", uid));
  TRY(check(prctl(PR_SET_KEEPCAPS, 0, 0, 0, 0), "stop keeping capabilities"));
  return {};
}

Result<> leave_session_keyring() {
  if (syscall(SYS_keyctl, KEYCTL_JOIN_SESSION_KEYRING, nullptr) < 0 && errno != ENOSYS &&
      errno != EPERM) {
    return fail_errno("leave the session keyring{}",
                      errno == EDQUOT ? " (see sysctl kernel.keys.maxkeys)" : "");
  }
  return {};
}

Result<> forbid_new_privileges() {
  TRY(check(prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0), "set no_new_privs"));
  return {};
}

Result<> make_undumpable() {
  TRY(check(prctl(PR_SET_DUMPABLE, 0, 0, 0, 0), "make the process undumpable"));
  return {};
}

}  // namespace brood::sandbox

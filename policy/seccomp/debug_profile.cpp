// The `debug` profile: `default`, and tracing the job's own processes.
//
// The filter does not choose whom a job may trace. Its pid namespace holds only its own processes
// and the keeper, which is not dumpable. A tracer cannot slip a call past the filter, which sees it
// afterwards; reading or suspending the filter takes CAP_SYS_ADMIN.
#include <sys/personality.h>

#include "policy/seccomp/table.h"

namespace brood::seccomp {

Profile debug_profile(const Target& target) {
  Profile base = default_profile(target);
  Profile profile = empty_table(target, base.otherwise);
  // clang-format off
  add_rows(profile, {
      {kAllow, "ptrace process_vm_readv process_vm_writev kcmp"},
      // Debuggers and ThreadSanitizer start a program at fixed addresses.
      {kAllow, "personality",
       {argument_bits(0, ~uint32_t{PER_LINUX32 | +UNAME26 | +ADDR_NO_RANDOMIZE}, 0)}},
  });
  // clang-format on
  add_rest_from(profile, base);
  return profile;
}

}  // namespace brood::seccomp

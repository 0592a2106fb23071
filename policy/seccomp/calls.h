// The system call ABIs of each machine, and the names and numbers of their calls.
#pragma once

#include <cstdint>
#include <optional>
#include <span>
#include <string>

#include "policy/seccomp/seccomp.h"

namespace brood::seccomp {

struct Abi {
  const char* name;      // as in a verdict
  const char* oci_name;  // as in `architectures`
  const char* go_name;   // as in `includes` and `excludes`
  uint32_t token;        // libseccomp's SCMP_ARCH_*
  uint32_t audit_arch;   // the `arch` of seccomp_data; x32 shares it with x86-64
  uint32_t first_number;
  bool wide;  // arguments have 64 bits
};

// Every ABI that the machine's kernel may offer, the native one first.
std::span<const Abi> abis_of(Machine machine);

// x86 also reaches socket and IPC calls through socketcall(2) and ipc(2), whose first argument
// selects the call.
struct Multiplexed {
  uint32_t number;
  uint32_t selector;
};

// The ways to one call. Both are empty where the ABI lacks it.
struct Entries {
  std::optional<uint32_t> number;
  std::optional<Multiplexed> multiplexed;
};
Entries find_call(const Abi& abi, const std::string& name);

// Whether any architecture has a call of this name.
bool is_call(const std::string& name);

// The call with the highest number that Brood knows.
std::string newest_call();

}  // namespace brood::seccomp

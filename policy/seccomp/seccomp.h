// Seccomp profiles: read, checked and compiled to BPF. Needs no privilege and loads nothing.
#pragma once

#include <linux/filter.h>

#include <cstdint>
#include <string>
#include <vector>

#include "base/json.h"
#include "base/result.h"

namespace brood::seccomp {

struct Filter {
  std::vector<sock_filter> program;
  uint32_t flags = 0;     // the SECCOMP_FILTER_FLAG_* that the profile asks for
  bool notifies = false;  // some call gets SECCOMP_RET_USER_NOTIF, so the filter needs a listener
  std::vector<std::string> warnings;  // about a profile's file, each starting with its path
};

// What becomes of a call that the profile kills for, and of one through an ABI that it leaves out.
enum class OnKill {
  kKill,    // as written: the kernel kills
  kNotify,  // SECCOMP_RET_USER_NOTIF: the daemon learns which call it was, and ends the job
};

enum class Machine { kAmd64, kArm64 };

#if defined(__x86_64__)
constexpr Machine kThisMachine = Machine::kAmd64;
#elif defined(__aarch64__)
constexpr Machine kThisMachine = Machine::kArm64;
#endif

// The process that a filter is for. `includes` and `excludes` are judged against it.
struct Target {
  uint64_t capabilities = 0;  // bit N is capability N
  OnKill on_kill = OnKill::kNotify;
  Machine machine = kThisMachine;
};

// `profile` is a built-in one's name, or the path of a JSON file in the OCI or Docker format.
Result<Filter> compile_profile(const std::string& profile, const Target& target);

// The same for a profile that is parsed already. Errors name the field, starting from `field`.
Result<Filter> compile_json(const Json& profile, const std::string& field, const Target& target);

// For an owned zygote: `default`, or else `debug`, and joining namespaces. It has no listener.
Result<Filter> compile_for_zygote(bool may_trace);

// The program to load in place of `above`, in a process that has `below` already. The kernel ranks
// an errno over a notification, so a job would outlive a call that its own profile ends it for.
// This program kills in that case.
std::vector<sock_filter> stack_on(const std::vector<sock_filter>& below,
                                  const std::vector<sock_filter>& above);

// A filter that notifies for every call, for `brood learn`.
Filter notify_all();

// The text of a profile that allows exactly these calls, and kills for any other.
std::string allow_list_profile(const std::vector<std::string>& calls);

// The name of a call, given the `arch` and `nr` of its seccomp_data. A call through another ABI is
// marked, as in "getpid (x86)", and an unknown one goes by its number.
std::string call_name(uint32_t arch, int number);

}  // namespace brood::seccomp

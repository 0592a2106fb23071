// Two ways to learn what a filter does: load it in a child, or step through it. The second is for
// other machines, for calls that a test must not risk, and for sweeps over every number.
#pragma once

#include <linux/seccomp.h>

#include <array>
#include <functional>
#include <string>
#include <vector>

#include "policy/seccomp/seccomp.h"

namespace brood::test {

using Arguments = std::array<uint64_t, 6>;

constexpr seccomp::Target kKilling{.on_kill = seccomp::OnKill::kKill};
constexpr uint64_t kUpperHalf = 1ULL << 32;
constexpr const char* kContainersProfile = "/usr/share/containers/seccomp.json";

Result<seccomp::Filter> compile_text(const std::string& json,
                                     const seccomp::Target& target = kKilling);

// Runs `body` in a child under the filter. Gives "ok" if that returns 0 or more, the name of errno
// if not, or "killed".
std::string outcome(const seccomp::Filter& filter, const std::function<long()>& body);
std::string outcome(const seccomp::Filter& filter, long call, const Arguments& arguments = {});

// What a command prints under the filter, followed by how it ended unless that was well.
std::string output(const seccomp::Filter& filter, const std::vector<std::string>& command);

// The name of the call of `body` that the filter's listener hears of.
std::string notified_call(const seccomp::Filter& filter, const std::function<long()>& body);

// "allow", "kill", "notify", the name of an errno, and so on.
std::string decision(const seccomp::Filter& filter, uint32_t arch, uint32_t number,
                     const Arguments& arguments = {});
// The same for a call that libseccomp knows, in one of its SCMP_ARCH_*.
std::string decision(const seccomp::Filter& filter, uint32_t token, const std::string& call,
                     const Arguments& arguments = {});

#ifdef __x86_64__
long x86_getpid();
// Some kernels and hypervisors turn the x86 ABI off.
bool kernel_offers_x86();
#endif

}  // namespace brood::test

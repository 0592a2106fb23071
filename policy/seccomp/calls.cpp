// Names and numbers of system calls: libseccomp's tables, and the calls that are newer than those.
#include "policy/seccomp/calls.h"

#include <seccomp.h>

#include <algorithm>
#include <cstdlib>
#include <map>
#include <memory>

namespace brood::seccomp {
namespace {

constexpr uint32_t kX32Bit = 0x40000000;

constexpr Abi kAmd64Abis[] = {
    {"x86-64", "SCMP_ARCH_X86_64", "amd64", SCMP_ARCH_X86_64, AUDIT_ARCH_X86_64, 0, true},
    {"x32", "SCMP_ARCH_X32", "x32", SCMP_ARCH_X32, AUDIT_ARCH_X86_64, kX32Bit, false},
    {"x86", "SCMP_ARCH_X86", "x86", SCMP_ARCH_X86, AUDIT_ARCH_I386, 0, false},
};
constexpr Abi kArm64Abis[] = {
    {"arm64", "SCMP_ARCH_AARCH64", "arm64", SCMP_ARCH_AARCH64, AUDIT_ARCH_AARCH64, 0, true},
    {"arm", "SCMP_ARCH_ARM", "arm", SCMP_ARCH_ARM, AUDIT_ARCH_ARM, 0, false},
};

// A rule that denies one of these must hold even where libseccomp has never heard of it.
struct RecentCall {
  std::string_view name;
  uint32_t number;
  uint32_t only_in = 0;  // an AUDIT_ARCH_*; most new calls have one number on every architecture

  bool is_in(const Abi& abi) const { return only_in == 0 || only_in == abi.audit_arch; }
};
constexpr RecentCall kRecentCalls[] = {
    {"riscv_hwprobe", 258, AUDIT_ARCH_RISCV64},
    {"uretprobe", 335, AUDIT_ARCH_X86_64},
    {"uprobe", 336, AUDIT_ARCH_X86_64},
    {"cachestat", 451},
    {"fchmodat2", 452},
    {"map_shadow_stack", 453},
    {"futex_wake", 454},
    {"futex_wait", 455},
    {"futex_requeue", 456},
    {"statmount", 457},
    {"listmount", 458},
    {"lsm_get_self_attr", 459},
    {"lsm_set_self_attr", 460},
    {"lsm_list_modules", 461},
    {"mseal", 462},
    {"setxattrat", 463},
    {"getxattrat", 464},
    {"listxattrat", 465},
    {"removexattrat", 466},
    {"open_tree_attr", 467},
    {"file_getattr", 468},
    {"file_setattr", 469},
    {"listns", 470},
    {"rseq_slice_yield", 471},
};

const RecentCall* recent_call(std::string_view name) {
  const auto* found = std::ranges::find(kRecentCalls, name, &RecentCall::name);
  return found == std::end(kRecentCalls) ? nullptr : found;
}

std::optional<std::string> name_of(const Abi& abi, uint32_t number) {
  // libseccomp gives negative numbers to calls that an ABI lacks.
  if (number > INT32_MAX) return std::nullopt;
  std::unique_ptr<char, decltype(&free)> name(
      seccomp_syscall_resolve_num_arch(abi.token, static_cast<int>(number)), free);
  if (name) return name.get();
  for (const RecentCall& call : kRecentCalls) {
    if (call.is_in(abi) && abi.first_number + call.number == number) return std::string(call.name);
  }
  return std::nullopt;
}

// For a socket or IPC call of x86, libseccomp answers with -100 or -200 less the selector. The
// call's own number, where it has one, can only be found by asking for the name of each number.
Entries find_multiplexed(const Abi& x86, const std::string& name, int answer) {
  constexpr uint32_t kSocketcall = 102;
  constexpr uint32_t kIpc = 117;
  static const auto own_numbers = [&] {
    std::map<std::string, uint32_t> numbers;
    for (uint32_t number = 337; number <= 402; ++number) {  // recvmmsg to msgctl
      if (auto found = name_of(x86, number)) numbers[*found] = number;
    }
    return numbers;
  }();
  Entries entries;
  entries.multiplexed = {answer > -200 ? kSocketcall : kIpc, static_cast<uint32_t>(-answer % 100)};
  if (auto own = own_numbers.find(name); own != own_numbers.end()) entries.number = own->second;
  return entries;
}

}  // namespace

std::span<const Abi> abis_of(Machine machine) {
  if (machine == Machine::kAmd64) return kAmd64Abis;
  return kArm64Abis;
}

Entries find_call(const Abi& abi, const std::string& name) {
  int answer = seccomp_syscall_resolve_name_arch(abi.token, name.c_str());
  if (answer >= 0) return {.number = answer};
  if (abi.token == SCMP_ARCH_X86 && answer <= __PNR_socket && answer >= __PNR_shmctl) {
    return find_multiplexed(abi, name, answer);
  }
  const RecentCall* recent = recent_call(name);
  if (recent && recent->is_in(abi)) return {.number = abi.first_number + recent->number};
  return {};
}

bool is_call(const std::string& name) {
  return seccomp_syscall_resolve_name(name.c_str()) != __NR_SCMP_ERROR || recent_call(name);
}

std::string newest_call() { return std::string(std::rbegin(kRecentCalls)->name); }

std::string call_name(uint32_t arch, int number) {
  auto bits = static_cast<uint32_t>(number);
  const Abi* abi = nullptr;
  for (Machine machine : {Machine::kAmd64, Machine::kArm64}) {
    for (const Abi& each : abis_of(machine)) {
      bool in_range = each.first_number == 0 || number >= static_cast<int>(each.first_number);
      if (each.audit_arch == arch && in_range) abi = &each;
    }
  }
  if (!abi) return fmt::format("{} (ABI {:#x})", number, arch);
  std::string name =
      name_of(*abi, bits).value_or(std::to_string(static_cast<int>(bits - abi->first_number)));
  return abi == &abis_of(kThisMachine).front() ? name : fmt::format("{} ({})", name, abi->name);
}

}  // namespace brood::seccomp

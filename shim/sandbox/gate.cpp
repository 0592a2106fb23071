#include "shim/sandbox/gate.h"

#include <linux/audit.h>
#include <linux/seccomp.h>
#include <sys/random.h>
#include <sys/syscall.h>

#include <cstddef>
#include <cstring>

namespace brood::sandbox {
namespace {

#if defined(__x86_64__)
constexpr uint32_t kNativeAbi = AUDIT_ARCH_X86_64;
#elif defined(__aarch64__)
constexpr uint32_t kNativeAbi = AUDIT_ARCH_AARCH64;
#endif

constexpr sock_filter load(uint32_t offset) { return BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offset); }

constexpr sock_filter skip(uint32_t value, size_t if_equal, size_t otherwise) {
  return BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, value, static_cast<uint8_t>(if_equal),
                  static_cast<uint8_t>(otherwise));
}

// Looks at the call's number before its arguments, so that the kernel can still cache the answer
// for every other call. The key's two halves go in the last instruction but three, and but one.
std::vector<sock_filter> gate_code(std::initializer_list<int> calls) {
  constexpr uint32_t kKeyOffset = offsetof(seccomp_data, args) + 5 * sizeof(uint64_t);
  const sock_filter check_key[] = {load(kKeyOffset), skip(0, 0, 3), load(kKeyOffset + 4),
                                   skip(0, 0, 1), BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW)};
  size_t left = calls.size();
  std::vector<sock_filter> code = {load(offsetof(seccomp_data, arch)),
                                   skip(kNativeAbi, 0, 1 + left + std::size(check_key)),
                                   load(offsetof(seccomp_data, nr))};
  for (int call : calls) {
    --left;
    code.push_back(skip(call, left, left == 0 ? std::size(check_key) : 0));
  }
  for (const sock_filter& instruction : check_key) code.push_back(instruction);
  return code;
}

}  // namespace

Result<Fd> Gate::load_filter(const FilterProgram& filter, std::initializer_list<int> gated_calls) {
  // Never freed: once the filter is on, free() could make a call that it forbids.
  auto& code = *new std::vector<sock_filter>();
  if (gated_calls.size() > 0) code = gate_code(gated_calls);
  size_t gate_size = code.size();
  code.insert(code.end(), filter.code.begin(), filter.code.end());
  if (code.size() > BPF_MAXINSNS) return fail("the profile is too large for the kernel");
  if (gate_size > 0) {
    TRY(check(getrandom(key_, sizeof key_, 0), "get random bytes"));
    code[gate_size - 4].k = key_[0];
    code[gate_size - 2].k = key_[1];
  }

  sock_fprog program{static_cast<unsigned short>(code.size()), code.data()};
  // There is one thread, and the kernel will not both synchronize threads and give a listener.
  uint32_t flags = filter.flags & ~SECCOMP_FILTER_FLAG_TSYNC;
  long loaded = syscall(SYS_seccomp, SECCOMP_SET_MODE_FILTER, flags, &program);
  explicit_bzero(code.data(), gate_size * sizeof(sock_filter));
  TRY(check(loaded, "load the filter"));
  return (flags & SECCOMP_FILTER_FLAG_NEW_LISTENER) != 0 ? Fd(static_cast<int>(loaded)) : Fd();
}

// In assembly, so that the key goes from key_ to its register and is left nowhere else.
long Gate::call_with_key(int number, const long (&words)[5]) const {
#if defined(__x86_64__)
  long result = number;
  register long fourth asm("r10") = words[3];
  register long fifth asm("r8") = words[4];
  asm volatile("mov %[key], %%r9; syscall; xor %%r9d, %%r9d"
               : "+a"(result)
               : "D"(words[0]), "S"(words[1]), "d"(words[2]), "r"(fourth),
                 "r"(fifth), [key] "m"(key_)
               : "rcx", "r9", "r11", "cc", "memory");
#elif defined(__aarch64__)
  register long result asm("x0") = words[0];
  register long second asm("x1") = words[1];
  register long third asm("x2") = words[2];
  register long fourth asm("x3") = words[3];
  register long fifth asm("x4") = words[4];
  register long call asm("x8") = number;
  asm volatile("ldr x5, %[key]; svc 0; mov x5, xzr"
               : "+r"(result)
               : "r"(second), "r"(third), "r"(fourth), "r"(fifth), "r"(call), [key] "Q"(key_)
               : "x5", "memory");
#endif
  long returned = result;
  if (returned >= 0) return returned;
  errno = static_cast<int>(-returned);
  return -1;
}

void Gate::wipe_key() { explicit_bzero(key_, sizeof key_); }

}  // namespace brood::sandbox

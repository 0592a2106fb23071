#include "policy/seccomp/assembler.h"

#include <algorithm>
#include <cstddef>
#include <memory>

namespace brood::seccomp {
namespace {

constexpr uint16_t kLoad = BPF_LD | BPF_W | BPF_ABS;
constexpr uint16_t kReturn = BPF_RET | BPF_K;
constexpr uint16_t kJump = BPF_JMP | BPF_JA;

// A branch spans at most 255 instructions, and a relay for its other target may come in between.
constexpr size_t kReach = 254;

// Six arguments take at most six instructions each.
constexpr size_t kMaxRuleLength = 64;

Result<> library(int returned) {
  if (returned < 0) return fail_code(-returned, "libseccomp cannot compile an argument rule");
  return {};
}

}  // namespace

Assembler::Label Assembler::emit(sock_filter instruction) {
  reversed_.push_back(instruction);
  return reversed_.size() - 1;
}

// A new instruction that has the effect of going to `target`.
Assembler::Label Assembler::relay(Label target) {
  if (reversed_[target].code == kReturn) return emit(reversed_[target]);
  return emit({kJump, 0, 0, static_cast<uint32_t>(distance_to(target))});
}

Assembler::Label Assembler::within_reach(Label target) {
  Label& nearest = relays_.try_emplace(target, target).first->second;
  if (distance_to(nearest) > kReach) nearest = relay(target);
  return nearest;
}

Assembler::Label Assembler::give(Action action) {
  if (!returns_.contains(action)) returns_[action] = emit({kReturn, 0, 0, action});
  return returns_[action];
}

Assembler::Label Assembler::load(uint32_t offset, Label next) {
  if (distance_to(next) != 0) relay(next);
  return emit({kLoad, 0, 0, offset});
}

Assembler::Label Assembler::branch(uint16_t test, uint32_t value, Label yes, Label no) {
  Label near_yes = within_reach(yes);
  Label near_no = within_reach(no);
  if (distance_to(near_yes) > kReach) near_yes = within_reach(yes);
  return emit({static_cast<uint16_t>(BPF_JMP | test | BPF_K),
               static_cast<uint8_t>(distance_to(near_yes)),
               static_cast<uint8_t>(distance_to(near_no)), value});
}

// libseccomp's code for one rule, which allows if the conditions hold and kills if not. Each rule
// is compiled alone because libseccomp before 2.6.1 merges 64-bit comparisons wrongly. Only the
// width of arguments shapes that code, so any call and any little-endian ABI can stand in.
Result<std::vector<sock_filter>> Assembler::comparisons(const std::vector<Condition>& conditions,
                                                        bool wide) {
  std::unique_ptr<void, decltype(&seccomp_release)> filter(seccomp_init(SCMP_ACT_KILL),
                                                           seccomp_release);
  if (!filter) return fail("libseccomp cannot start a filter");
  if (!wide) {
    TRY(library(seccomp_arch_remove(filter.get(), SCMP_ARCH_NATIVE)));
    TRY(library(seccomp_arch_add(filter.get(), SCMP_ARCH_ARM)));
  }
  TRY(library(seccomp_rule_add_array(filter.get(), SCMP_ACT_ALLOW, SCMP_SYS(close),
                                     conditions.size(), conditions.data())));
  if (!exported_.read) exported_ = TRY(make_pipe());
  TRY(library(seccomp_export_bpf(filter.get(), exported_.write.get())));

  std::vector<sock_filter> code(kMaxRuleLength);
  size_t room = code.size() * sizeof(sock_filter);
  size_t length = TRY(check(read(exported_.read.get(), code.data(), room), "read BPF"));
  if (length == room) return fail("libseccomp made too long an argument rule");
  code.resize(length / sizeof(sock_filter));

  // What comes before the first look at an argument only recognises the stand-in.
  code.erase(code.begin(), std::ranges::find_if(code, [](const sock_filter& instruction) {
               return instruction.code == kLoad && instruction.k >= offsetof(seccomp_data, args);
             }));
  return code;
}

Result<Assembler::Label> Assembler::match(const std::vector<Condition>& conditions, bool wide,
                                          Label yes, Label no) {
  std::vector<uint64_t> key = {wide};
  for (const Condition& each : conditions) {
    key.insert(key.end(), {each.arg, each.op, each.datum_a, each.datum_b});
  }
  if (!compiled_.contains(key)) compiled_[key] = TRY(comparisons(conditions, wide));
  const std::vector<sock_filter>& code = compiled_[key];
  if (code.empty()) return yes;  // libseccomp drops a condition whose mask is empty
  std::vector<Label> labels(code.size());
  for (size_t i = code.size(); i-- > 0;) {
    const sock_filter& step = code[i];
    auto after = [&](size_t skipped) { return labels[i + 1 + skipped]; };
    if (step.code == kReturn) {
      labels[i] = step.k == SCMP_ACT_ALLOW ? yes : no;
    } else if (step.code == kJump) {
      labels[i] = after(step.k);
    } else if (BPF_CLASS(step.code) == BPF_JMP) {
      labels[i] = branch(BPF_OP(step.code), step.k, after(step.jt), after(step.jf));
    } else {
      if (distance_to(after(0)) != 0) relay(after(0));
      labels[i] = emit(step);
    }
  }
  return labels.front();
}

}  // namespace brood::seccomp

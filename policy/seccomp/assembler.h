// Writes a BPF program from its end to its start. BPF only jumps forward, so every jump's target is
// in place by the time that the jump is written.
#pragma once

#include <map>
#include <vector>

#include "base/files.h"
#include "policy/seccomp/profile.h"

namespace brood::seccomp {

class Assembler {
 public:
  using Label = size_t;  // an instruction's distance from the end

  Label give(Action action);
  Label load(uint32_t offset, Label next);
  // `test`, such as BPF_JEQ, compares what was loaded last with `value`.
  Label branch(uint16_t test, uint32_t value, Label yes, Label no);
  // Goes to `yes` if all conditions hold. Unless `wide`, they see 32 bits of each argument.
  Result<Label> match(const std::vector<Condition>& conditions, bool wide, Label yes, Label no);

  size_t length() const { return reversed_.size(); }
  std::vector<sock_filter> finish() const { return {reversed_.rbegin(), reversed_.rend()}; }

 private:
  Label emit(sock_filter instruction);
  Label relay(Label target);
  Label within_reach(Label target);
  size_t distance_to(Label target) const { return reversed_.size() - target - 1; }
  Result<std::vector<sock_filter>> comparisons(const std::vector<Condition>& conditions, bool wide);

  std::vector<sock_filter> reversed_;
  std::map<Action, Label> returns_;
  std::map<Label, Label> relays_;
  // Profiles repeat their conditions for many calls, and again for each ABI.
  std::map<std::vector<uint64_t>, std::vector<sock_filter>> compiled_;
  Pipe exported_;  // libseccomp 2.5 exports only to a descriptor
};

}  // namespace brood::seccomp

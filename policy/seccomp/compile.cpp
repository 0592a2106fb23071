// Turns a Profile into BPF: a check of the ABI, a binary search over runs of call numbers that
// share an outcome, and libseccomp's comparisons for the calls whose arguments matter.
//
// Left to itself, libseccomp tests each call by number. The kernel's time to load a filter grows
// with its length and depth, and every job pays it.
#include <algorithm>
#include <cstddef>
#include <map>
#include <optional>
#include <span>

#include "policy/seccomp/assembler.h"
#include "policy/seccomp/profile.h"

namespace brood::seccomp {
namespace {

using Label = Assembler::Label;

// Numbers from here up are x32's variants of old calls, or arm's private ones, and tell no age.
constexpr uint32_t kOrdinaryCalls = 512;
constexpr uint32_t kX32Variants = 36;

// A tracer skips a call by setting its number to -1, which belongs to no ABI.
constexpr uint32_t kSkippedCall = UINT32_MAX;

// What the rules say about one call number.
struct Decision {
  struct Case {
    std::vector<Condition> conditions;
    Action action;
  };
  std::vector<Case> cases;
  std::optional<Action> otherwise;

  void add(const std::vector<Condition>& conditions, Action action) {
    if (otherwise) return;
    if (conditions.empty()) {
      otherwise = action;
    } else {
      cases.push_back({conditions, action});
    }
  }
};

std::map<uint32_t, Decision> decisions_for(const Profile& profile, const Abi& abi) {
  std::map<uint32_t, Decision> decisions;
  for (const Rule& rule : profile.rules) {
    for (const std::string& name : rule.calls) {
      auto [number, multiplexed] = find_call(abi, name);
      if (number) decisions[*number].add(rule.conditions, rule.action);
      // A multiplexer's arguments lie in memory, out of a filter's sight: assume the worst of them.
      if (multiplexed && (rule.conditions.empty() || !permits(rule.action))) {
        // ipc(2) ignores the upper half of its selector.
        Condition selected{0, SCMP_CMP_MASKED_EQ, 0xffff, multiplexed->selector};
        decisions[multiplexed->number].add({selected}, rule.action);
      }
    }
  }
  return decisions;
}

class Compiler {
 public:
  Compiler(const Profile& profile, const Target& target) : profile_(profile), target_(target) {}

  Result<std::vector<sock_filter>> run() {
    std::map<uint32_t, std::vector<const Abi*>> by_arch;
    for (const Abi& abi : abis_of(target_.machine)) by_arch[abi.audit_arch].push_back(&abi);

    // The 64-bit architecture sorts last, so it is written last and tested first.
    Label next = give(SECCOMP_RET_KILL_PROCESS);
    for (const auto& [arch, abis] : by_arch) {
      if (!covers(*abis.front())) continue;
      runs_.clear();
      for (const Abi* abi : abis) TRY(add_runs(*abi));
      start_run(kSkippedCall, give(newer_action()));
      Label calls = code_.load(offsetof(seccomp_data, nr), search(runs_));
      next = code_.branch(BPF_JEQ, arch, calls, next);
    }
    code_.load(offsetof(seccomp_data, arch), next);
    return code_.finish();
  }

 private:
  // The numbers from `first` up to the next run's.
  struct Run {
    uint32_t first;
    Label outcome;
  };

  bool covers(const Abi& abi) const { return std::ranges::count(profile_.abis, &abi) > 0; }

  Action newer_action() const {
    return profile_.enosys_for_newer ? refuse(ENOSYS) : profile_.otherwise;
  }

  Label give(Action action) {
    bool kills = action == SECCOMP_RET_KILL_PROCESS || action == SECCOMP_RET_KILL_THREAD;
    bool notifies = kills && target_.on_kill == OnKill::kNotify;
    return code_.give(notifies ? SECCOMP_RET_USER_NOTIF : action);
  }

  void start_run(uint32_t first, Label outcome) {
    if (!runs_.empty() && runs_.back().first == first) runs_.pop_back();
    if (runs_.empty() || runs_.back().outcome != outcome) runs_.push_back({first, outcome});
  }

  Result<> add_runs(const Abi& abi) {
    if (!covers(abi)) {
      start_run(abi.first_number, give(SECCOMP_RET_KILL_PROCESS));
      return {};
    }
    std::map<uint32_t, Decision> decisions = decisions_for(profile_, abi);
    uint32_t ordinary_end = abi.first_number + kOrdinaryCalls;
    auto beyond = decisions.lower_bound(ordinary_end);
    uint32_t newest = beyond == decisions.begin() ? ordinary_end : std::prev(beyond)->first;
    if (abi.token == SCMP_ARCH_X32) {
      for (uint32_t i = 0; i < kX32Variants; ++i) decisions.try_emplace(ordinary_end + i);
    }

    start_run(abi.first_number, give(profile_.otherwise));
    for (const auto& [number, decision] : decisions) {
      start_run(number, TRY(decide(decision, abi)));
      start_run(number + 1, give(number < newest ? profile_.otherwise : newer_action()));
    }
    return {};
  }

  Result<Label> decide(const Decision& decision, const Abi& abi) {
    Label next = give(decision.otherwise.value_or(profile_.otherwise));
    bool wide = abi.wide && !profile_.int_arguments;
    for (auto each = decision.cases.rbegin(); each != decision.cases.rend(); ++each) {
      Label outcome = give(each->action);
      if (outcome != next) next = TRY(code_.match(each->conditions, wide, outcome, next));
    }
    return next;
  }

  Label search(std::span<const Run> runs) {
    if (runs.size() == 1) return runs[0].outcome;
    if (runs.size() == 3 && runs[0].outcome == runs[2].outcome &&
        runs[1].first + 1 == runs[2].first) {
      return code_.branch(BPF_JEQ, runs[1].first, runs[1].outcome, runs[0].outcome);
    }
    size_t half = runs.size() / 2;
    Label upper = search(runs.subspan(half));
    Label lower = search(runs.first(half));
    return code_.branch(BPF_JGE, runs[half].first, upper, lower);
  }

  const Profile& profile_;
  const Target& target_;
  Assembler code_;
  std::vector<Run> runs_;
};

}  // namespace

Result<Filter> compile(const Profile& profile, const Target& target) {
  Filter filter{.flags = profile.flags};
  filter.program = TRY(Compiler(profile, target).run());
  if (filter.program.size() > BPF_MAXINSNS) {
    return fail("the profile needs {} BPF instructions, and the kernel's limit is {}",
                filter.program.size(), BPF_MAXINSNS);
  }
  filter.notifies = std::ranges::any_of(filter.program, [](const sock_filter& instruction) {
    return BPF_CLASS(instruction.code) == BPF_RET && instruction.k == SECCOMP_RET_USER_NOTIF;
  });
  // The kernel refuses the first flag without a listener, and TSYNC with one unless told how to
  // report a thread that it cannot reach.
  if (!filter.notifies) {
    filter.flags &= ~SECCOMP_FILTER_FLAG_WAIT_KILLABLE_RECV;
  } else if (filter.flags & SECCOMP_FILTER_FLAG_TSYNC) {
    filter.flags |= SECCOMP_FILTER_FLAG_TSYNC_ESRCH;
  }
  return filter;
}

}  // namespace brood::seccomp

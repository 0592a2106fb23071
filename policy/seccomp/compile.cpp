// Turns a Profile into BPF: a check of the ABI, a binary search over runs of call numbers that
// share an outcome, and libseccomp's comparisons for the calls whose arguments matter.
//
// Left to itself, libseccomp tests each call by number. The kernel's time to load a filter grows
// with its length and depth, and every job pays it.
#include <algorithm>
#include <cstddef>
#include <map>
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

// One rule's say about one call number.
struct Case {
  uint32_t number;
  uint32_t selector;  // not 0 if the number is a multiplexer's
  const Rule* rule;

  bool always_matches() const { return selector == 0 && rule->conditions.empty(); }

  std::vector<Condition> conditions() const {
    if (selector == 0) return rule->conditions;
    // ipc(2) ignores the upper half of its selector.
    return {{0, SCMP_CMP_MASKED_EQ, 0xffff, selector}};
  }
};

// Sorted by number, and then in the order of the rules.
std::vector<Case> cases_for(const Profile& profile, const Abi& abi) {
  std::vector<Case> cases;
  cases.reserve(kOrdinaryCalls);
  for (const Rule& rule : profile.rules) {
    for (const std::string& name : rule.calls) {
      auto [number, multiplexed] = find_call(abi, name);
      if (number) cases.push_back({*number, 0, &rule});
      // A multiplexer's arguments lie in memory, out of a filter's sight: assume the worst of them.
      if (multiplexed && (rule.conditions.empty() || !permits(rule.action))) {
        cases.push_back({multiplexed->number, multiplexed->selector, &rule});
      }
    }
  }
  std::ranges::stable_sort(cases, {}, &Case::number);
  return cases;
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
    TRY(check_length());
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
    std::vector<Case> cases = cases_for(profile_, abi);
    uint32_t ordinary_end = abi.first_number + kOrdinaryCalls;
    auto beyond = std::ranges::lower_bound(cases, ordinary_end, {}, &Case::number);
    uint32_t newest = beyond == cases.begin() ? ordinary_end : std::prev(beyond)->number;
    if (abi.token == SCMP_ARCH_X32) {
      for (uint32_t i = 0; i < kX32Variants; ++i) cases.push_back({ordinary_end + i, 0, &unnamed_});
      std::ranges::inplace_merge(cases, cases.end() - kX32Variants, {}, &Case::number);
    }

    Label older = give(profile_.otherwise);
    Label newer = give(newer_action());
    start_run(abi.first_number, older);
    for (auto first = cases.begin(); first != cases.end();) {
      uint32_t number = first->number;
      auto end = std::ranges::upper_bound(first, cases.end(), number, {}, &Case::number);
      start_run(number, TRY(decide({first, end}, abi)));
      start_run(number + 1, number < newest ? older : newer);
      first = end;
    }
    return {};
  }

  // The code for one call number.
  Result<Label> decide(std::span<const Case> cases, const Abi& abi) {
    auto last = std::ranges::find_if(cases, &Case::always_matches);
    Label next = give(last == cases.end() ? profile_.otherwise : last->rule->action);
    bool wide = abi.wide && !profile_.int_arguments;
    while (last != cases.begin()) {
      --last;
      Label outcome = give(last->rule->action);
      if (outcome != next) next = TRY(code_.match(last->conditions(), wide, outcome, next));
      TRY(check_length());
    }
    return next;
  }

  Result<> check_length() const {
    if (code_.length() <= BPF_MAXINSNS) return {};
    return fail("too many rules: the kernel's limit is {} BPF instructions", BPF_MAXINSNS);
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
  const Rule unnamed_{.action = profile_.otherwise};
  Assembler code_;
  std::vector<Run> runs_;
};

// The kernel refuses a second listener only while the first is open. Should the daemon die, a job
// could otherwise listen in its place for a moment, and let its own forbidden calls through.
Profile without_second_listener(Profile profile) {
  auto allows_it = [](const Rule& rule) {
    return permits(rule.action) && std::ranges::count(rule.calls, "seccomp") > 0;
  };
  if (permits(profile.otherwise) || std::ranges::any_of(profile.rules, allows_it)) {
    constexpr uint64_t kFlag = SECCOMP_FILTER_FLAG_NEW_LISTENER;
    profile.rules.insert(profile.rules.begin(),
                         {{"seccomp"}, refuse(EBUSY), {{1, SCMP_CMP_MASKED_EQ, kFlag, kFlag}}});
  }
  return profile;
}

}  // namespace

Result<Filter> compile(const Profile& profile, const Target& target) {
  Filter filter{.flags = profile.flags};
  bool may_notify = target.on_kill == OnKill::kNotify;
  filter.program =
      TRY(Compiler(may_notify ? without_second_listener(profile) : profile, target).run());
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

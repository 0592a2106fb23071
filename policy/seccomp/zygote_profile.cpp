// The filter of an owned zygote, and what it means for the filters of its jobs, which lie on top.
#include "policy/seccomp/table.h"

namespace brood::seccomp {
namespace {

bool is_return(const sock_filter& instruction) { return instruction.code == (BPF_RET | BPF_K); }

}  // namespace

// It must refuse with an errno or kill. A filter that the zygote added could outrank any other
// action with a notification to itself, and then let the call through.
Result<Filter> compile_for_zygote(bool may_trace) {
  Target target{.on_kill = OnKill::kKill};
  Profile base = may_trace ? debug_profile(target) : default_profile(target);
  Profile profile = empty_table(target, base.otherwise);
  // By name, since 0 stands for any kind, and a user namespace would bring every capability.
  for (uint32_t kind :
       {CLONE_NEWPID, CLONE_NEWNS, CLONE_NEWIPC, CLONE_NEWUTS, CLONE_NEWNET, CLONE_NEWCGROUP}) {
    add_rows(profile, {{kAllow, "setns", {argument_is(1, kind)}}});
  }
  add_rest_from(profile, base);
  return compile(profile, target);
}

// Three programs in a row: `below`, whose returns become jumps; `above`; and `above` again, killing
// where it would notify.
std::vector<sock_filter> stack_on(const std::vector<sock_filter>& below,
                                  const std::vector<sock_filter>& above) {
  std::vector<sock_filter> code;
  code.reserve(below.size() + 2 * above.size());
  for (sock_filter instruction : below) {
    size_t to_end = below.size() - code.size() - 1;
    size_t jump = permits(instruction.k) ? to_end : to_end + above.size();
    if (is_return(instruction))
      instruction = BPF_STMT(BPF_JMP | BPF_JA, static_cast<uint32_t>(jump));
    code.push_back(instruction);
  }
  code.insert(code.end(), above.begin(), above.end());
  for (sock_filter instruction : above) {
    bool notifies = is_return(instruction) && kind_of(instruction.k) == SECCOMP_RET_USER_NOTIF;
    if (notifies) instruction.k = SECCOMP_RET_KILL_PROCESS;
    code.push_back(instruction);
  }
  return code;
}

}  // namespace brood::seccomp

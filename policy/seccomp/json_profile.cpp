// Reads a profile in the format of the OCI runtime specification, with what Docker and the
// containers project add to it. The meaning is the one that runc and crun give it.
#include <sys/utsname.h>

#include <algorithm>
#include <array>
#include <cstring>

#include "base/text.h"
#include "policy/capabilities.h"
#include "policy/seccomp/profile.h"

namespace brood::seccomp {
namespace {

using json::Field;
using json::Keyword;

constexpr unsigned kArguments = 6;
constexpr int kMaxErrno = 4095;

constexpr Keyword<Action> kActions[] = {
    {"SCMP_ACT_ALLOW", SECCOMP_RET_ALLOW},
    {"SCMP_ACT_LOG", SECCOMP_RET_LOG},
    {"SCMP_ACT_TRACE", SECCOMP_RET_TRACE},
    {"SCMP_ACT_NOTIFY", SECCOMP_RET_USER_NOTIF},
    {"SCMP_ACT_ERRNO", SECCOMP_RET_ERRNO},
    {"SCMP_ACT_TRAP", SECCOMP_RET_TRAP},
    {"SCMP_ACT_KILL", SECCOMP_RET_KILL_THREAD},
    {"SCMP_ACT_KILL_THREAD", SECCOMP_RET_KILL_THREAD},
    {"SCMP_ACT_KILL_PROCESS", SECCOMP_RET_KILL_PROCESS},
};

constexpr Keyword<scmp_compare> kOperators[] = {
    {"SCMP_CMP_EQ", SCMP_CMP_EQ},
    {"SCMP_CMP_NE", SCMP_CMP_NE},
    {"SCMP_CMP_LT", SCMP_CMP_LT},
    {"SCMP_CMP_LE", SCMP_CMP_LE},
    {"SCMP_CMP_GT", SCMP_CMP_GT},
    {"SCMP_CMP_GE", SCMP_CMP_GE},
    {"SCMP_CMP_MASKED_EQ", SCMP_CMP_MASKED_EQ},
};

constexpr Keyword<uint32_t> kFlags[] = {
    {"SECCOMP_FILTER_FLAG_TSYNC", SECCOMP_FILTER_FLAG_TSYNC},
    {"SECCOMP_FILTER_FLAG_LOG", SECCOMP_FILTER_FLAG_LOG},
    {"SECCOMP_FILTER_FLAG_SPEC_ALLOW", SECCOMP_FILTER_FLAG_SPEC_ALLOW},
    {"SECCOMP_FILTER_FLAG_WAIT_KILLABLE_RECV", SECCOMP_FILTER_FLAG_WAIT_KILLABLE_RECV},
};

// What may follow SCMP_ARCH_. Those of other machines are accepted, and need no code.
constexpr std::string_view kArchitectures =
    "X86 X86_64 X32 ARM AARCH64 LOONGARCH64 M68K MIPS MIPS64 MIPS64N32 MIPSEL MIPSEL64 MIPSEL64N32 "
    "PARISC PARISC64 PPC PPC64 PPC64LE RISCV64 S390 S390X SH SHEB";

// The containers project writes an errno as a string, which wins over the number beside it.
Action read_errno(const Field& name, const Field& number) {
  std::string word = name.text();
  if (word.empty()) return number.integer(0, kMaxErrno).value_or(EPERM);
  if (auto code = to_number<Action>(word); code && *code <= kMaxErrno) return *code;
  if (word == "ENOTSUP") return ENOTSUP;  // these three are second names, which glibc never gives
  if (word == "EWOULDBLOCK") return EWOULDBLOCK;
  if (word == "EDEADLOCK") return EDEADLOCK;
  for (int code = 1; code <= EHWPOISON; ++code) {
    const char* known = strerrorname_np(code);
    if (known && word == known) return code;
  }
  name.refuse(fmt::format("unknown errno '{}'", printable(word)));
  return EPERM;
}

Action read_action(const Field& name, const Field& errno_name, const Field& errno_number,
                   const Target& target) {
  Action action = name.keyword(kActions);
  if (action == SECCOMP_RET_USER_NOTIF && target.on_kill == OnKill::kNotify) {
    name.refuse("a job cannot use SCMP_ACT_NOTIFY, as the daemon is its filter's listener");
  }
  Action code = read_errno(errno_name, errno_number);
  if (action == SECCOMP_RET_ERRNO || action == SECCOMP_RET_TRACE) return action | code;
  if (errno_number) errno_number.refuse("needs the action SCMP_ACT_ERRNO or SCMP_ACT_TRACE");
  return action;
}

std::string read_architecture(const Field& field) {
  std::string name = field.required().text();
  constexpr std::string_view kPrefix = "SCMP_ARCH_";
  if (!name.starts_with(kPrefix) ||
      std::ranges::count(split(kArchitectures, ' '), name.substr(kPrefix.size())) == 0) {
    field.refuse(fmt::format("unknown architecture '{}'", printable(name)));
  }
  return name;
}

// The native ABI is always covered.
std::vector<const Abi*> read_abis(const Field& root, const Target& target) {
  std::span<const Abi> offered = abis_of(target.machine);
  std::vector<std::string> names = {offered.front().oci_name};
  std::vector<Field> listed = root["architectures"].items();
  for (const Field& each : listed) names.push_back(read_architecture(each));

  for (const Field& entry : root["archMap"].items()) {
    if (!listed.empty()) root["archMap"].refuse("cannot be used together with 'architectures'");
    bool is_ours = read_architecture(entry["architecture"]) == offered.front().oci_name;
    for (const Field& each : entry["subArchitectures"].items()) {
      std::string name = read_architecture(each);
      if (is_ours) names.push_back(name);
    }
  }

  std::vector<const Abi*> abis;
  for (const Abi& abi : offered) {
    if (std::ranges::count(names, abi.oci_name) > 0) abis.push_back(&abi);
  }
  return abis;
}

using Version = std::pair<unsigned, unsigned>;

// The first two numbers of "6.1" or "6.1.0-13-amd64".
std::optional<Version> to_version(std::string_view text) {
  auto parts = split(text.substr(0, text.find_first_not_of("0123456789.")), '.');
  if (parts.size() < 2) return std::nullopt;
  auto major = to_number<unsigned>(parts[0]);
  auto minor = to_number<unsigned>(parts[1]);
  if (!major || !minor) return std::nullopt;
  return Version{*major, *minor};
}

bool kernel_is_at_least(const Field& field) {
  std::optional<Version> wanted = to_version(field.text());
  if (!wanted) field.refuse("must be a version such as \"5.15\"");
  utsname host{};
  field.accept(check(uname(&host), "uname"));
  return to_version(host.release) >= wanted;
}

// Whether each thing that an `includes` or `excludes` names is true of the target.
std::vector<bool> judge(const Field& field, const Target& target) {
  std::vector<bool> answers;
  if (!field) return answers;
  if (auto arches = field["arches"].texts(); !arches.empty()) {
    answers.push_back(std::ranges::count(arches, abis_of(target.machine).front().go_name) > 0);
  }
  for (const Field& each : field["caps"].items()) {
    int capability = each.accept(parse_capability(each.text())).value_or(0);
    answers.push_back(Capabilities{target.capabilities}.has(capability));
  }
  if (Field kernel = field["minKernel"]) answers.push_back(kernel_is_at_least(kernel));
  return answers;
}

bool applies(const Field& rule, const Target& target) {
  std::vector<bool> includes = judge(rule["includes"], target);
  std::vector<bool> excludes = judge(rule["excludes"], target);
  return std::ranges::count(includes, false) == 0 && std::ranges::count(excludes, true) == 0;
}

// Sets of conditions, of which one must hold in full. If a rule tests some argument twice, then
// each of its conditions is an alternative by itself.
std::vector<std::vector<Condition>> read_alternatives(const Field& args) {
  std::vector<Condition> conditions;
  std::array<bool, kArguments> tested{};
  bool repeats = false;
  for (const Field& arg : args.items()) {
    Condition& condition = conditions.emplace_back();
    condition.arg = arg["index"].required().integer(0, kArguments - 1).value_or(0);
    condition.op = arg["op"].keyword(kOperators);
    condition.datum_a = arg["value"].required().unsigned64().value_or(0);
    condition.datum_b = arg["valueTwo"].unsigned64().value_or(0);
    repeats |= std::exchange(tested[condition.arg], true);
  }
  if (!repeats) return {conditions};
  std::vector<std::vector<Condition>> alternatives;
  alternatives.reserve(conditions.size());
  for (const Condition& condition : conditions) alternatives.push_back({condition});
  return alternatives;
}

std::vector<std::string> read_calls(const Field& rule, bool must_exist) {
  std::vector<std::string> calls = rule["names"].texts();
  std::string single = rule["name"].text();
  Field source = rule[single.empty() ? "names" : "name"].required();
  if (!single.empty()) {
    if (!calls.empty()) source.refuse("cannot be used together with 'names'");
    calls = {single};
  }
  for (const std::string& call : calls) {
    if (!must_exist || is_call(call)) continue;
    source.refuse(fmt::format("cannot deny the unknown system call '{}'", printable(call)));
  }
  return calls;
}

void add_rule(Profile& profile, const Field& rule, const Target& target) {
  Action action = read_action(rule["action"], rule["errno"], rule["errnoRet"], target);
  bool in_force = applies(rule, target);
  // Skipping an unknown name is safe unless that leaves the call allowed.
  auto calls = read_calls(rule, in_force && permits(profile.otherwise) && !permits(action));
  auto alternatives = read_alternatives(rule["args"]);
  if (!in_force) return;
  for (size_t i = 1; i < alternatives.size(); ++i) {
    profile.rules.push_back({calls, action, std::move(alternatives[i])});
  }
  profile.rules.push_back({std::move(calls), action, std::move(alternatives.front())});
}

// A rule without conditions beats one with, and the first of those beats the rest, as in
// libseccomp. Of conditional rules the most severe comes first, in the kernel's order of actions.
// A rule equal to the default is tried last, where it decides nothing but still names its calls.
void order_rules(Profile& profile) {
  std::ranges::stable_sort(profile.rules, {}, [&](const Rule& rule) {
    if (rule.action == profile.otherwise) return std::pair(2, 0);
    if (rule.conditions.empty()) return std::pair(0, 0);
    return std::pair(1, static_cast<int32_t>(kind_of(rule.action)));
  });
}

}  // namespace

Result<Profile> read_profile(const Json& json, const std::string& field, const Target& target) {
  Result<> outcome;
  Field root(&json, field, &outcome);
  if (!root) root.refuse("must be an object");
  Profile profile{};
  profile.otherwise =
      read_action(root["defaultAction"], root["defaultErrno"], root["defaultErrnoRet"], target);
  // libc falls back from a new call to an old one on ENOSYS alone. A tracer or a listener can give
  // that answer itself.
  Action kind = kind_of(profile.otherwise);
  profile.enosys_for_newer =
      !permits(kind) && kind != SECCOMP_RET_TRACE && kind != SECCOMP_RET_USER_NOTIF;
  profile.abis = read_abis(root, target);
  for (const Field& flag : root["flags"].items()) profile.flags |= flag.keyword(kFlags);
  for (const Field& rule : root["syscalls"].items()) add_rule(profile, rule, target);
  TRY(std::move(outcome));
  order_rules(profile);
  return profile;
}

}  // namespace brood::seccomp

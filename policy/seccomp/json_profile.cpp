// Reads a profile in the format of the OCI runtime specification, with what Docker and the
// containers project add to it. The meaning is the one that runc and crun give it.
#include <sys/utsname.h>

#include <algorithm>
#include <array>
#include <cstring>
#include <nlohmann/json.hpp>

#include "base/text.h"
#include "policy/capabilities.h"
#include "policy/seccomp/profile.h"

namespace brood::seccomp {
namespace {

constexpr unsigned kArguments = 6;
constexpr uint64_t kMaxErrno = 4095;

template <class T>
struct Keyword {
  std::string_view name;
  T value;
};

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

// A place in the profile. Go writes null for an empty list, so null counts as absent.
class Field {
 public:
  Field(const Json* value, std::string path)
      : value_(value && !value->is_null() ? value : nullptr), path_(std::move(path)) {}

  explicit operator bool() const { return value_ != nullptr; }

  Field operator[](const std::string& key) const {
    const Json* member = nullptr;
    if (value_) {
      if (auto found = value_->find(key); found != value_->end()) member = &*found;
    }
    return {member, path_.empty() ? key : path_ + "." + key};
  }

  Failure error(std::string_view what) const {
    return path_.empty() ? fail("{}", what) : fail("{}: {}", path_, what);
  }

  Result<> expect_object() const {
    if (!value_ || !value_->is_object()) return error("must be an object");
    return {};
  }

  Result<std::string> text() const {
    if (!value_) return error("is missing");
    if (!is_text(*value_)) return error("must be a string with no NUL in it");
    return value_->get<std::string>();
  }

  Result<uint64_t> number(uint64_t most = UINT64_MAX) const {
    if (!value_) return error("is missing");
    bool whole = value_->is_number_unsigned() || (value_->is_number_integer() && *value_ >= 0);
    if (whole && value_->get<uint64_t>() <= most) return value_->get<uint64_t>();
    return error(fmt::format("must be a whole number from 0 to {}", most));
  }

  Result<std::vector<Field>> items() const {
    std::vector<Field> fields;
    if (!value_) return fields;
    if (!value_->is_array()) return error("must be a list");
    for (size_t i = 0; i < value_->size(); ++i) fields.push_back(item(i));
    return fields;
  }

  // Spells out no path unless it must: lists of calls are long, and containers wait for this.
  Result<std::vector<std::string>> texts() const {
    std::vector<std::string> words;
    if (!value_) return words;
    if (!value_->is_array()) return error("must be a list");
    words.reserve(value_->size());
    for (const Json& word : *value_) {
      words.push_back(is_text(word) ? word.get<std::string>() : TRY(item(words.size()).text()));
    }
    return words;
  }

  template <class T, size_t N>
  Result<T> keyword(const Keyword<T> (&keywords)[N]) const {
    std::string word = TRY(text());
    std::vector<std::string_view> known;
    for (const Keyword<T>& each : keywords) {
      if (each.name == word) return each.value;
      known.push_back(each.name);
    }
    return error(fmt::format("unknown value '{}'{}", printable(word), did_you_mean(word, known)));
  }

 private:
  static bool is_text(const Json& value) {
    return value.is_string() && value.get_ref<const std::string&>().find('\0') == std::string::npos;
  }

  Field item(size_t index) const {
    return {&(*value_)[index], fmt::format("{}[{}]", path_, index)};
  }

  const Json* value_;
  std::string path_;
};

// The containers project writes an errno as a string, which wins over the number beside it.
Result<uint64_t> read_errno(const Field& name, const Field& number) {
  std::string word = name ? TRY(name.text()) : "";
  if (word.empty()) return number ? number.number(kMaxErrno) : EPERM;
  if (auto code = to_number<uint64_t>(word); code && *code <= kMaxErrno) return *code;
  if (word == "ENOTSUP") return ENOTSUP;  // these three are second names, which glibc never gives
  if (word == "EWOULDBLOCK") return EWOULDBLOCK;
  if (word == "EDEADLOCK") return EDEADLOCK;
  for (int code = 1; code <= EHWPOISON; ++code) {
    const char* known = strerrorname_np(code);
    if (known && word == known) return code;
  }
  return name.error(fmt::format("unknown errno '{}'", printable(word)));
}

Result<Action> read_action(const Field& name, const Field& errno_name, const Field& errno_number,
                           const Target& target) {
  Action action = TRY(name.keyword(kActions));
  if (action == SECCOMP_RET_USER_NOTIF && target.on_kill == OnKill::kNotify) {
    return name.error("a job cannot use SCMP_ACT_NOTIFY, as the daemon is its filter's listener");
  }
  uint64_t code = TRY(read_errno(errno_name, errno_number));
  if (action == SECCOMP_RET_ERRNO || action == SECCOMP_RET_TRACE) return action | code;
  if (errno_number) return errno_number.error("needs the action SCMP_ACT_ERRNO or SCMP_ACT_TRACE");
  return action;
}

Result<std::string> read_architecture(const Field& field) {
  std::string name = TRY(field.text());
  constexpr std::string_view kPrefix = "SCMP_ARCH_";
  if (name.starts_with(kPrefix) &&
      std::ranges::count(split(kArchitectures, ' '), name.substr(kPrefix.size())) > 0) {
    return name;
  }
  return field.error(fmt::format("unknown architecture '{}'", printable(name)));
}

// The native ABI is always covered.
Result<std::vector<const Abi*>> read_abis(const Field& root, const Target& target) {
  std::span<const Abi> offered = abis_of(target.machine);
  std::vector<std::string> names = {offered.front().oci_name};
  std::vector<Field> listed = TRY(root["architectures"].items());
  for (const Field& each : listed) names.push_back(TRY(read_architecture(each)));

  std::vector<Field> map = TRY(root["archMap"].items());
  if (!map.empty() && !listed.empty()) {
    return root["archMap"].error("cannot be used together with 'architectures'");
  }
  for (const Field& entry : map) {
    TRY(entry.expect_object());
    bool is_ours = TRY(read_architecture(entry["architecture"])) == offered.front().oci_name;
    for (const Field& each : TRY(entry["subArchitectures"].items())) {
      std::string name = TRY(read_architecture(each));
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

Result<bool> kernel_is_at_least(const Field& field) {
  std::optional<Version> wanted = to_version(TRY(field.text()));
  if (!wanted) return field.error("must be a version such as \"5.15\"");
  utsname host{};
  TRY(check(uname(&host), "uname"));
  return to_version(host.release) >= wanted;
}

Result<bool> has_capability(const Field& field, const Target& target) {
  Result<int> capability = parse_capability(TRY(field.text()));
  if (!capability) return field.error(capability.error().message);
  return Capabilities{target.capabilities}.has(*capability);
}

// Whether each thing that an `includes` or `excludes` names is true of the target.
Result<std::vector<bool>> judge(const Field& field, const Target& target) {
  std::vector<bool> answers;
  if (!field) return answers;
  TRY(field.expect_object());
  if (auto arches = TRY(field["arches"].texts()); !arches.empty()) {
    answers.push_back(std::ranges::count(arches, abis_of(target.machine).front().go_name) > 0);
  }
  for (const Field& each : TRY(field["caps"].items())) {
    answers.push_back(TRY(has_capability(each, target)));
  }
  if (Field kernel = field["minKernel"]) answers.push_back(TRY(kernel_is_at_least(kernel)));
  return answers;
}

Result<bool> applies(const Field& rule, const Target& target) {
  std::vector<bool> includes = TRY(judge(rule["includes"], target));
  std::vector<bool> excludes = TRY(judge(rule["excludes"], target));
  return std::ranges::count(includes, false) == 0 && std::ranges::count(excludes, true) == 0;
}

// Sets of conditions, of which one must hold in full. If a rule tests some argument twice, then
// each of its conditions is an alternative by itself.
Result<std::vector<std::vector<Condition>>> read_alternatives(const Field& args) {
  std::vector<Condition> conditions;
  std::array<bool, kArguments> tested{};
  bool repeats = false;
  for (const Field& arg : TRY(args.items())) {
    TRY(arg.expect_object());
    Condition condition{};
    condition.arg = TRY(arg["index"].number(kArguments - 1));
    condition.op = TRY(arg["op"].keyword(kOperators));
    condition.datum_a = TRY(arg["value"].number());
    if (Field second = arg["valueTwo"]) condition.datum_b = TRY(second.number());
    repeats |= std::exchange(tested[condition.arg], true);
    conditions.push_back(condition);
  }
  std::vector<std::vector<Condition>> alternatives;
  if (!repeats) return alternatives = {conditions};
  alternatives.reserve(conditions.size());
  for (const Condition& condition : conditions) alternatives.push_back({condition});
  return alternatives;
}

Result<std::vector<std::string>> read_calls(const Field& rule, bool must_exist) {
  std::vector<std::string> calls = TRY(rule["names"].texts());
  std::string single = rule["name"] ? TRY(rule["name"].text()) : "";
  Field source = rule[single.empty() ? "names" : "name"];
  if (!single.empty()) {
    if (!calls.empty()) return source.error("cannot be used together with 'names'");
    calls = {single};
  }
  if (!source) return source.error("is missing");
  for (const std::string& call : calls) {
    if (must_exist && !is_call(call)) {
      return source.error(fmt::format("cannot deny the unknown system call '{}'", printable(call)));
    }
  }
  return calls;
}

Result<> add_rule(Profile& profile, const Field& rule, const Target& target) {
  TRY(rule.expect_object());
  Action action = TRY(read_action(rule["action"], rule["errno"], rule["errnoRet"], target));
  bool in_force = TRY(applies(rule, target));
  // Skipping an unknown name is safe unless that leaves the call allowed.
  auto calls = TRY(read_calls(rule, in_force && permits(profile.otherwise) && !permits(action)));
  auto alternatives = TRY(read_alternatives(rule["args"]));
  if (!in_force) return {};
  for (size_t i = 1; i < alternatives.size(); ++i) {
    profile.rules.push_back({calls, action, std::move(alternatives[i])});
  }
  profile.rules.push_back({std::move(calls), action, std::move(alternatives.front())});
  return {};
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
  Field root(&json, field);
  TRY(root.expect_object());
  Profile profile{};
  profile.otherwise = TRY(
      read_action(root["defaultAction"], root["defaultErrno"], root["defaultErrnoRet"], target));
  // libc falls back from a new call to an old one on ENOSYS alone. A tracer or a listener can give
  // that answer itself.
  Action kind = kind_of(profile.otherwise);
  profile.enosys_for_newer =
      !permits(kind) && kind != SECCOMP_RET_TRACE && kind != SECCOMP_RET_USER_NOTIF;
  profile.abis = TRY(read_abis(root, target));
  for (const Field& flag : TRY(root["flags"].items())) profile.flags |= TRY(flag.keyword(kFlags));
  for (const Field& rule : TRY(root["syscalls"].items())) TRY(add_rule(profile, rule, target));
  order_rules(profile);
  return profile;
}

}  // namespace brood::seccomp

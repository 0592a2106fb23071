#include <linux/capability.h>
#include <linux/netlink.h>
#include <seccomp.h>
#include <sys/socket.h>
#include <sys/syscall.h>

#include <nlohmann/json.hpp>
#include <random>

#include "base/files.h"
#include "base/text.h"
#include "tests/seccomp/filters.h"
#include "tests/support/expect.h"
#include "tests/support/temp_dir.h"

namespace brood::test {
namespace {

using seccomp::Filter;
using seccomp::Machine;
using seccomp::OnKill;
using seccomp::Target;

constexpr Target kAmd64{0, OnKill::kKill, Machine::kAmd64};
constexpr Target kArm64{0, OnKill::kKill, Machine::kArm64};
constexpr const char* kAllAbis = R"("architectures": ["SCMP_ARCH_X86", "SCMP_ARCH_X32"],)";

std::string profile(std::string_view action, std::string_view rules, std::string_view more = "") {
  return fmt::format(R"({{{} "defaultAction": "SCMP_ACT_{}", "syscalls": [{}]}})", more, action,
                     rules);
}

std::string rule(std::string_view call, std::string_view action, std::string_view more = "") {
  return fmt::format(R"({{{} "names": ["{}"], "action": "SCMP_ACT_{}"}})", more, call, action);
}

std::string arg(int index, std::string_view op, uint64_t value, uint64_t second = 0) {
  return fmt::format(R"({{"index": {}, "op": "SCMP_CMP_{}", "value": {}, "valueTwo": {}}})", index,
                     op, value, second);
}

std::string args(const std::vector<std::string>& each) {
  return fmt::format(R"("args": [{}],)", join(each, ","));
}

Filter allowing_but(const std::vector<std::string>& rules, const Target& target = kKilling) {
  return must(compile_text(profile("ALLOW", join(rules, ",")), target));
}

struct Operator {
  const char* name;
  bool (*holds)(uint64_t argument, uint64_t value);
};
constexpr Operator kOperators[] = {
    {"EQ", [](uint64_t a, uint64_t b) { return a == b; }},
    {"NE", [](uint64_t a, uint64_t b) { return a != b; }},
    {"LT", [](uint64_t a, uint64_t b) { return a < b; }},
    {"LE", [](uint64_t a, uint64_t b) { return a <= b; }},
    {"GT", [](uint64_t a, uint64_t b) { return a > b; }},
    {"GE", [](uint64_t a, uint64_t b) { return a >= b; }},
    {"MASKED_EQ", [](uint64_t a, uint64_t mask) { return (a & mask) == 0; }},
};
constexpr uint64_t kEdges[] = {
    0, 5, UINT32_MAX, kUpperHalf, kUpperHalf + 5, 2 * kUpperHalf + 4, UINT64_MAX};

// What libseccomp alone makes of rules that apply.
Filter by_libseccomp(const Json& rules, uint32_t token) {
  scmp_filter_ctx context = seccomp_init(SCMP_ACT_ERRNO(ENOSYS));
  seccomp_arch_remove(context, SCMP_ARCH_NATIVE);
  seccomp_arch_add(context, token);
  for (const Json& each : rules) {
    uint32_t action =
        each.contains("errnoRet") ? SCMP_ACT_ERRNO(each["errnoRet"].get<int>()) : SCMP_ACT_ALLOW;
    for (std::string name : each["names"]) {
      seccomp_rule_add(context, action, seccomp_syscall_resolve_name(name.c_str()), 0);
    }
  }
  Pipe pipe = must(make_pipe());
  expect_equal(seccomp_export_bpf(context, pipe.write.get()), 0);
  seccomp_release(context);
  pipe.write.reset();
  std::string bytes = must(read_all(pipe.read.get()));
  const auto* first = reinterpret_cast<const sock_filter*>(bytes.data());
  return {.program = {first, first + bytes.size() / sizeof(sock_filter)}};
}

}  // namespace

Test(json_keys, each_unknown_one_is_named_with_the_likely_one) {
  TempDir folder;
  std::string file = folder.write("p.json", R"({"defaultAction": "SCMP_ACT_ALLOW", "$schema": "",
      "rules": [], "syscalls": [{"names": ["read"], "action": "SCMP_ACT_ERRNO", "comment": "",
      "Includes": {}, "excludes": {"cap": []},
      "args": [{"index": 0, "op": "SCMP_CMP_EQ", "value": 1, "value_two": 2}]}]})");
  std::string said = join(must(seccomp::compile_profile(file, kAmd64)).warnings, "\n");
  expect_contains(said, "'rules' is ignored\n");
  expect_contains(said, "'syscalls[0].Includes' is ignored (did you mean 'includes'?)");
  expect_contains(said, "'syscalls[0].excludes.cap' is ignored (did you mean 'caps'?)");
  expect_contains(said, "'syscalls[0].args[0].value_two' is ignored (did you mean 'valueTwo'?)");
  expect_equal(split(said, '\n').size(), 4U);

  expect_equal(join(must(seccomp::compile_profile(kContainersProfile, kAmd64)).warnings, ""), "");
  file = folder.write("q.json", R"({"default_action": "SCMP_ACT_ALLOW"})");
  expect_error(seccomp::compile_profile(file, kAmd64), "did you mean 'defaultAction'");
}

Test(json_profile, the_containers_profile_runs_programs_and_keeps_its_rules) {
  Filter filter = must(seccomp::compile_profile(kContainersProfile, kKilling));
  expect_equal(output(filter, {"/bin/sh", "-c", "echo hi | cat"}), "hi\n");
  expect_equal(outcome(filter, SYS_socket, {AF_NETLINK, SOCK_RAW, NETLINK_AUDIT}), "EINVAL");
  expect_equal(outcome(filter, SYS_socket, {AF_NETLINK, SOCK_RAW, NETLINK_ROUTE}), "ok");
  expect_equal(outcome(filter, SYS_personality, {1}), "ENOSYS");
  expect_equal(outcome(filter, SYS_chroot), "EPERM");
  Target granted{.capabilities = 1ULL << CAP_SYS_CHROOT};
  expect_equal(outcome(must(seccomp::compile_profile(kContainersProfile, granted)), SYS_chroot),
               "EFAULT");
#ifdef __x86_64__
  expect_equal(decision(filter, SCMP_ARCH_X86, "getpid"), "allow");
  if (kernel_offers_x86()) expect_equal(outcome(filter, x86_getpid), "ok");
#endif
  Filter arm64 = must(seccomp::compile_profile(kContainersProfile, kArm64));
  expect_equal(decision(arm64, SCMP_ARCH_ARM, "set_tls"), "allow");
  expect_equal(decision(arm64, SCMP_ARCH_X86, "getpid"), "kill");
}

Test(json_profile, every_number_of_every_abi_is_decided_as_by_libseccomp) {
  Json json = must(read_json_file(kContainersProfile));
  Json plain = Json::array();
  for (Json each : json["syscalls"]) {
    each.erase("includes");
    each.erase("excludes");
    if (each["args"].empty()) plain.push_back(each);
  }
  json["syscalls"] = plain;
  for (uint32_t token : std::vector<uint32_t>{SCMP_ARCH_X86_64, SCMP_ARCH_X86, SCMP_ARCH_X32,
                                              SCMP_ARCH_AARCH64, SCMP_ARCH_ARM}) {
    bool is_arm = token == SCMP_ARCH_AARCH64 || token == SCMP_ARCH_ARM;
    Filter ours = must(seccomp::compile_json(json, "", is_arm ? kArm64 : kAmd64));
    Filter theirs = by_libseccomp(plain, token);
    uint32_t arch = token == SCMP_ARCH_X32 ? SCMP_ARCH_X86_64 : token;
    uint32_t first = token == SCMP_ARCH_X32 ? 0x40000000 : 0;
    for (uint32_t number = first; number < first + 600; ++number) {
      std::string name = seccomp::call_name(arch, static_cast<int>(number));
      expect_equal(name + decision(ours, arch, number), name + decision(theirs, arch, number));
    }
  }
}

Test(json_profile, each_operator_compares_all_64_bits_in_the_kernel) {
  for (const Operator& op : kOperators) {
    for (uint64_t value : kEdges) {
      Filter filter = allowing_but({rule("getppid", "ERRNO", args({arg(5, op.name, value)}))});
      for (uint64_t given : kEdges) {
        std::string what = fmt::format("{:#x} {} {:#x}: ", given, op.name, value);
        expect_equal(what + outcome(filter, SYS_getppid, {0, 0, 0, 0, 0, given}),
                     what + (op.holds(given, value) ? "EPERM" : "ok"));
      }
    }
  }
}

Test(json_profile, many_64_bit_rules_on_one_call_do_not_disturb_each_other) {
  std::mt19937 random(1);
  auto pick = [&](const auto& from) { return from[random() % std::size(from)]; };
  for (int round = 0; round < 60; ++round) {
    std::vector<std::string> rules;
    std::vector<std::function<bool(uint64_t, uint64_t)>> models;
    for (int i = 0; i < 3; ++i) {
      std::array<Operator, 2> op = {pick(kOperators), pick(kOperators)};
      std::array<uint64_t, 2> value = {pick(kEdges), pick(kEdges)};
      rules.push_back(rule("getppid", "ERRNO",
                           args({arg(0, op[0].name, value[0]), arg(1, op[1].name, value[1])})));
      models.emplace_back([=](uint64_t a, uint64_t b) {
        return op[0].holds(a, value[0]) && op[1].holds(b, value[1]);
      });
    }
    auto agrees = [&] {
      for (uint64_t a : kEdges) {
        for (uint64_t b : kEdges) {
          bool denied = std::ranges::any_of(models, [&](const auto& model) { return model(a, b); });
          if ((syscall(SYS_getppid, a, b) < 0) != denied) abort();
        }
      }
      return 0;
    };
    expect_true(outcome(allowing_but(rules), agrees) == "ok", join(rules, ","));
  }
}

Test(json_profile, conditions_on_one_argument_are_alternatives) {
  Filter filter = allowing_but(
      {rule("getppid", "ERRNO", args({arg(0, "EQ", 1), arg(0, "MASKED_EQ", 0xf0, 0x20)}))});
  expect_equal(outcome(filter, SYS_getppid, {1}), "EPERM");
  expect_equal(outcome(filter, SYS_getppid, {0x2f}), "EPERM");
  expect_equal(outcome(filter, SYS_getppid, {2}), "ok");
}

Test(json_profile, overlapping_rules_have_a_fixed_order) {
  std::string one = args({arg(0, "EQ", 1)});
  auto decided = [](const std::vector<std::string>& rules) {
    return outcome(allowing_but(rules), SYS_getppid, {1});
  };
  expect_equal(decided({rule("getppid", "ALLOW"), rule("getppid", "ERRNO")}), "EPERM");
  expect_equal(decided({rule("getppid", "ERRNO"), rule("getppid", "KILL")}), "EPERM");
  expect_equal(decided({rule("getppid", "KILL", one), rule("getppid", "ERRNO")}), "EPERM");
  expect_equal(decided({rule("getppid", "ERRNO", one), rule("getppid", "KILL", one)}), "killed");
}

Test(json_profile, a_long_profile_works_and_too_long_a_one_is_refused) {
  std::vector<std::string> rules;
  auto grow_to = [&](uint64_t count) {
    for (uint64_t i = rules.size(); i < count; ++i) {
      rules.push_back(rule(i % 2 ? "getppid" : "getuid", "ERRNO", args({arg(0, "EQ", i)})));
    }
  };
  grow_to(600);
  auto agrees = [] {
    for (long i = 0; i < 700; ++i) {
      if ((syscall(SYS_getppid, i) < 0) != (i < 600 && i % 2 == 1)) abort();
      if ((syscall(SYS_getuid, i) < 0) != (i < 600 && i % 2 == 0)) abort();
    }
    return syscall(SYS_gettid);
  };
  expect_equal(outcome(allowing_but(rules), agrees), "ok");
  grow_to(1100);
  expect_error(compile_text(profile("ALLOW", join(rules, ","))), "seccomp: too many rules");
}

Test(json_profile, actions_and_errnos_are_compiled_as_written) {
  auto decided = [](std::string_view action, std::string_view more = "",
                    OnKill on_kill = OnKill::kKill) {
    Filter filter = allowing_but({rule("uname", action, more)}, {.on_kill = on_kill});
    return decision(filter, seccomp_arch_native(), "uname");
  };
  expect_equal(decided("ERRNO", R"("errnoRet": 2,)"), "ENOENT");
  expect_equal(decided("ERRNO", R"("errnoRet": 2, "errno": "ENOTSUP",)"), "EOPNOTSUPP");
  expect_equal(decided("ERRNO", R"("errno": "13",)"), "EACCES");
  expect_equal(decided("TRACE", R"("errnoRet": 7,)"), "trace 7");
  expect_equal(decided("LOG"), "log");
  expect_equal(decided("TRAP", "", OnKill::kNotify), "trap");
  expect_equal(decided("NOTIFY"), "notify");
  expect_equal(decided("KILL"), "kill thread");
  expect_equal(decided("KILL_PROCESS"), "kill");
  for (const char* kill : {"KILL", "KILL_THREAD", "KILL_PROCESS"}) {
    expect_equal(decided(kill, "", OnKill::kNotify), "notify");
  }
  expect_error(compile_text(profile("ALLOW", rule("uname", "NOTIFY")), {}), "syscalls[0].action");
}

Test(json_profile, flags_are_ones_that_the_kernel_takes_together) {
  std::string flags = R"("flags": ["SECCOMP_FILTER_FLAG_TSYNC", "SECCOMP_FILTER_FLAG_SPEC_ALLOW",
                                   "SECCOMP_FILTER_FLAG_WAIT_KILLABLE_RECV"],)";
  Filter plain = must(compile_text(profile("ALLOW", "", flags)));
  expect_equal(plain.flags, SECCOMP_FILTER_FLAG_TSYNC | SECCOMP_FILTER_FLAG_SPEC_ALLOW);
  expect_equal(outcome(plain, getppid), "ok");
  Filter notifying = must(compile_text(profile("ALLOW", rule("getppid", "NOTIFY"), flags)));
  expect_true(notifying.notifies && !plain.notifies, "only the second needs a listener");
  expect_equal(notified_call(notifying, getppid), "getppid");
}

Test(json_profile, calls_newer_than_an_allow_list_get_enosys) {
  std::string rules = rule("openat", "ALLOW") + "," + rule("no_such_call", "ALLOW");
  Filter filter = must(compile_text(profile("ERRNO", rules, kAllAbis), kAmd64));
  for (uint32_t token : std::vector<uint32_t>{SCMP_ARCH_X86_64, SCMP_ARCH_X86, SCMP_ARCH_X32}) {
    expect_equal(decision(filter, token, "openat"), "allow");
    expect_equal(decision(filter, token, "execve"), "EPERM");
    expect_equal(decision(filter, token, "clone3"), "ENOSYS");
  }
  Filter naming =
      must(compile_text(profile("ERRNO", rules + "," + rule("openat2", "ERRNO")), kAmd64));
  expect_equal(decision(naming, SCMP_ARCH_X86_64, "clone3"), "EPERM");
}

Test(json_profile, a_denied_call_never_stays_allowed_for_want_of_its_number) {
  constexpr long kListxattrat = 465;
  expect_equal(outcome(allowing_but({rule("listxattrat", "KILL_PROCESS")}), kListxattrat),
               "killed");
  expect_equal(outcome(allowing_but({rule("s390_runtime_instr", "ERRNO")}), getppid), "ok");
  expect_error(compile_text(profile("ALLOW", rule("ptrcae", "ERRNO"))),
               "seccomp.syscalls[0].names: cannot deny the unknown system call 'ptrcae'");
  must(compile_text(profile("KILL", rule("ptrcae", "ERRNO"))));
}

Test(json_profile, the_multiplexers_of_x86_are_no_way_round_a_rule) {
  std::string rules = rule("connect", "ERRNO") + "," + rule("shmget", "ERRNO") + "," +
                      rule("socket", "ERRNO", args({arg(0, "EQ", AF_PACKET)}));
  Filter filter = must(compile_text(profile("ALLOW", rules, kAllAbis), kAmd64));
  expect_equal(decision(filter, SCMP_ARCH_X86, 362), "EPERM");  // connect
  expect_equal(decision(filter, SCMP_ARCH_X86, 395), "EPERM");  // shmget
  expect_equal(decision(filter, SCMP_ARCH_X86, 359, {AF_PACKET}), "EPERM");
  expect_equal(decision(filter, SCMP_ARCH_X86, 359, {AF_INET}), "allow");
  expect_equal(decision(filter, SCMP_ARCH_X86, "socketcall", {1}), "EPERM");
  expect_equal(decision(filter, SCMP_ARCH_X86, "socketcall", {2}), "allow");
  expect_equal(decision(filter, SCMP_ARCH_X86, "socketcall", {3}), "EPERM");
  expect_equal(decision(filter, SCMP_ARCH_X86, "ipc", {23 | 1 << 16}), "EPERM");
}

Test(json_profile, an_abi_that_is_left_out_kills_the_process) {
  Filter filter = must(compile_text(
      profile("ALLOW", "", R"("architectures": ["SCMP_ARCH_X86", "SCMP_ARCH_S390X"],)"), kAmd64));
  expect_equal(decision(filter, SCMP_ARCH_X86_64, "getpid"), "allow");
  expect_equal(decision(filter, SCMP_ARCH_X86, "getpid"), "allow");
  expect_equal(decision(filter, SCMP_ARCH_X32, "getpid"), "kill");
  expect_equal(decision(allowing_but({}, kAmd64), SCMP_ARCH_X86, "getpid"), "kill");
}

Test(json_profile, a_rule_needs_all_that_it_includes_and_nothing_that_it_excludes) {
  auto applies = [](std::string_view key, std::string_view what) {
    Target target{1ULL << CAP_KILL, OnKill::kKill, Machine::kArm64};
    Filter filter =
        allowing_but({rule("uname", "ERRNO", fmt::format(R"("{}": {{{}}},)", key, what))}, target);
    return decision(filter, SCMP_ARCH_AARCH64, "uname") == "EPERM";
  };
  for (const char* yes :
       {R"("caps": ["CAP_KILL"])", R"("arches": ["x86", "arm64"])", R"("minKernel": "4.100")"}) {
    expect_true(applies("includes", yes) && !applies("excludes", yes), yes);
  }
  for (const char* no :
       {R"("caps": ["CAP_BPF"])", R"("arches": ["amd64"])", R"("minKernel": "100.0")"}) {
    expect_true(!applies("includes", no) && applies("excludes", no), no);
  }
  const char* partly = R"("caps": ["CAP_KILL", "CAP_BPF"])";
  expect_true(!applies("includes", partly) && !applies("excludes", partly), partly);
}

Test(json_profile, an_error_names_the_file_and_the_field) {
  auto with = [](std::string_view more) { return profile("ALLOW", rule("uname", "ERRNO", more)); };
  const std::pair<std::string, const char*> cases[] = {
      {"[]", "must be an object"},
      {"{", "bad JSON"},
      {"{}", "defaultAction: is missing"},
      {profile("ALOW", ""), "defaultAction: unknown value 'SCMP_ACT_ALOW' (did you mean"},
      {profile("ALLOW", "", R"("defaultErrnoRet": 1,)"), "defaultErrnoRet: needs the action"},
      {profile("ALLOW", "", R"("flags": ["X"],)"), "flags[0]: unknown value"},
      {profile("ALLOW", "", R"("architectures": ["x86"],)"), "architectures[0]: unknown"},
      {profile("ALLOW", "", R"("archMap": [{}],)"), "archMap[0].architecture: is missing"},
      {profile("ALLOW", "", kAllAbis + std::string(R"("archMap": [{}],)")), "archMap: cannot"},
      {profile("ALLOW", "7"), "syscalls[0]: must be an object"},
      {profile("ALLOW", R"({"action": "SCMP_ACT_LOG"})"), "syscalls[0].names: is missing"},
      {profile("ALLOW", rule("read\\u0000", "LOG")), "syscalls[0].names[0]: must be a string"},
      {with(R"("name": "read",)"), "syscalls[0].name: cannot be used together"},
      {with(R"("errnoRet": 4096,)"), "syscalls[0].errnoRet: must be a whole number"},
      {with(R"("errnoRet": -1,)"), "syscalls[0].errnoRet: must be a whole number"},
      {with(R"("errno": "EHUH",)"), "syscalls[0].errno: unknown errno"},
      {with(R"("args": {},)"), "syscalls[0].args: must be a list"},
      {with(args({arg(6, "EQ", 0)})), "syscalls[0].args[0].index: must be"},
      {with(args({arg(0, "IS", 0)})), "syscalls[0].args[0].op: unknown value"},
      {with(args({R"({"index": 0, "op": "SCMP_CMP_EQ", "value": 1.5})"})),
       "syscalls[0].args[0].value"},
      {with(R"("includes": {"caps": ["CAP_X"]},)"), "syscalls[0].includes.caps[0]: unknown"},
      {with(R"("excludes": {"minKernel": "new"},)"), "syscalls[0].excludes.minKernel: must be"},
  };
  TempDir dir;
  for (const auto& [text, message] : cases) {
    expect_error(seccomp::compile_profile(dir.write("p.json", text), {}),
                 fmt::format("p.json: {}", message));
  }
  expect_error(seccomp::compile_profile(dir.path("absent"), {}), "absent: no such file");
}

Test(learning, every_call_is_heard_and_the_profile_allows_exactly_those_given) {
  expect_equal(notified_call(seccomp::notify_all(), getppid), "getppid");
  Filter filter = must(compile_text(seccomp::allow_list_profile({"getppid", "exit_group"})));
  expect_equal(outcome(filter, SYS_getppid), "ok");
  expect_equal(outcome(filter, SYS_getpid), "killed");
  expect_equal(outcome(filter, SYS_openat2), "killed");
}

Test(learning, a_call_without_a_name_goes_by_its_number) {
  uint32_t native = seccomp_arch_native();
  expect_equal(seccomp::call_name(native, 462), "mseal");
  expect_equal(seccomp::call_name(native, -1), "-1");
  expect_equal(seccomp::call_name(native, -101), "-101");
  expect_equal(seccomp::call_name(SCMP_ARCH_X86, 20), "getpid (x86)");
  expect_equal(seccomp::call_name(SCMP_ARCH_X86, 999), "999 (x86)");
}

}  // namespace brood::test

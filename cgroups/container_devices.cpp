// A container's device rules: a list for the controller on v1, and a BPF program on v2.
#include <linux/bpf.h>
#include <sys/syscall.h>

#include <algorithm>
#include <cstddef>
#include <cstring>

#include "base/files.h"
#include "cgroups/container.h"

namespace brood::cgroups {
namespace {

using Rules = std::vector<DeviceRule>;
constexpr int64_t kAny = DeviceRule::kAny;

bool covers_everything(const DeviceRule& rule) { return rule == DeviceRule{.allow = rule.allow}; }

// ---- v1 ----

std::string to_text(const DeviceRule& rule) {
  auto number = [](int64_t value) { return value == kAny ? "*" : std::to_string(value); };
  auto letter = [&](unsigned bit, const char* text) {
    return (rule.access & bit) != 0 ? text : "";
  };
  return fmt::format("{} {}:{} {}{}{}", rule.type, number(rule.major), number(rule.minor),
                     letter(DeviceRule::kRead, "r"), letter(DeviceRule::kWrite, "w"),
                     letter(DeviceRule::kMknod, "m"));
}

// v1 keeps a default and a list of exceptions. A denial that only overlaps an exception, without
// naming the same devices, is accepted and does nothing.
Result<> take_back(Rules& allowed, const DeviceRule& denial) {
  auto meet = [](int64_t one, int64_t other) {
    return one == kAny || other == kAny || one == other;
  };
  for (DeviceRule& rule : allowed) {
    if (rule.type != denial.type || (rule.access & denial.access) == 0) continue;
    if (rule.major == denial.major && rule.minor == denial.minor) {
      rule.access &= ~denial.access;
    } else if (meet(rule.major, denial.major) && meet(rule.minor, denial.minor)) {
      return fail("cgroup v1 cannot deny '{}' after allowing '{}'", to_text(denial), to_text(rule));
    }
  }
  return {};
}

Result<> write_list(const Place& place, bool by_default, const Rules& rules) {
  Fd allow = TRY(open_file(place.path + "/devices.allow", O_WRONLY));
  Fd deny = TRY(open_file(place.path + "/devices.deny", O_WRONLY));
  TRY(write_all((by_default ? allow : deny).get(), "a"));
  Rules allowed;
  for (DeviceRule rule : rules) {
    // To the kernel, 'a' means everything, whatever follows it.
    for (char type : rule.type == 'a' ? std::string("bc") : std::string(1, rule.type)) {
      rule.type = type;
      if (rule.allow && !by_default) allowed.push_back(rule);
      if (!rule.allow) TRY(take_back(allowed, rule));
      std::string text = to_text(rule);
      TRY(context(write_all((rule.allow ? allow : deny).get(), text), "'{}'", text));
    }
  }
  return {};
}

// ---- v2 ----

enum Register : uint8_t { kVerdict, kContext, kType, kWanted, kMajor, kMinor };

bpf_insn instruction(int code, Register to, int64_t value, size_t offset = 0, Register from = {}) {
  return {static_cast<uint8_t>(code), to, from, static_cast<int16_t>(offset),
          static_cast<int32_t>(value)};
}

// The last rule that speaks of a kind of access decides it, so the program tries them backwards.
// kWanted holds the kinds that are still undecided.
std::vector<bpf_insn> compile(bool by_default, const Rules& rules) {
  auto load = [](Register to, size_t offset) {
    return instruction(BPF_LDX | BPF_W | BPF_MEM, to, 0, offset, kContext);
  };
  std::vector<bpf_insn> code = {load(kType, offsetof(bpf_cgroup_dev_ctx, access_type)),
                                instruction(BPF_ALU | BPF_AND, kType, 0xFFFF),
                                load(kWanted, offsetof(bpf_cgroup_dev_ctx, access_type)),
                                instruction(BPF_ALU | BPF_RSH, kWanted, 16),
                                load(kMajor, offsetof(bpf_cgroup_dev_ctx, major)),
                                load(kMinor, offsetof(bpf_cgroup_dev_ctx, minor))};
  auto answer = [&](bool allow) {
    code.push_back(instruction(BPF_ALU | BPF_MOV, kVerdict, allow ? 1 : 0));
    code.push_back(instruction(BPF_JMP | BPF_EXIT, {}, 0));
  };
  for (const DeviceRule& rule : Rules(rules.rbegin(), rules.rend())) {
    std::vector<size_t> jumps;
    auto next_rule_if = [&](int test, Register tested, int64_t value) {
      jumps.push_back(code.size());
      code.push_back(instruction(BPF_JMP | test, tested, value));
    };
    if (rule.type != 'a') {
      next_rule_if(BPF_JNE, kType, rule.type == 'b' ? BPF_DEVCG_DEV_BLOCK : BPF_DEVCG_DEV_CHAR);
    }
    if (rule.major != kAny) next_rule_if(BPF_JNE, kMajor, rule.major);
    if (rule.minor != kAny) next_rule_if(BPF_JNE, kMinor, rule.minor);
    if (rule.allow) {
      code.push_back(instruction(BPF_ALU | BPF_AND, kWanted, ~rule.access));
      next_rule_if(BPF_JNE, kWanted, 0);
    } else {
      code.push_back(instruction(BPF_ALU | BPF_MOV | BPF_X, kVerdict, 0, 0, kWanted));
      code.push_back(instruction(BPF_ALU | BPF_AND, kVerdict, rule.access));
      next_rule_if(BPF_JEQ, kVerdict, 0);
    }
    answer(rule.allow);
    for (size_t at : jumps) code[at].off = static_cast<int16_t>(code.size() - at - 1);
  }
  answer(by_default);
  return code;
}

// A program's name is this and its container's mark, so that it can be found again.
constexpr std::string_view kNamePrefix = "brood_";

// The kernel wants every byte that a command does not use to be zero.
bpf_attr empty_request() {
  bpf_attr request;
  std::memset(&request, 0, sizeof request);
  return request;
}

long bpf(bpf_cmd command, bpf_attr& request) {
  return syscall(SYS_bpf, command, &request, sizeof request);
}

Result<Fd> load_program(const std::vector<bpf_insn>& code, const std::string& name) {
  bpf_attr request = empty_request();
  request.prog_type = BPF_PROG_TYPE_CGROUP_DEVICE;
  request.insns = reinterpret_cast<uintptr_t>(code.data());
  request.insn_cnt = code.size();
  request.license = reinterpret_cast<uintptr_t>("Apache-2.0");
  name.copy(request.prog_name, sizeof request.prog_name - 1);
  return own(bpf(BPF_PROG_LOAD, request), "load BPF");
}

bpf_attr attachment(int cgroup, int program) {
  bpf_attr request = empty_request();
  request.target_fd = cgroup;
  request.attach_bpf_fd = program;
  request.attach_type = BPF_CGROUP_DEVICE;
  return request;
}

Result<> attach(int cgroup, int program) {
  bpf_attr request = attachment(cgroup, program);
  request.attach_flags = BPF_F_ALLOW_MULTI;  // a program further down can then only deny more
  TRY(check(bpf(BPF_PROG_ATTACH, request), "attach BPF"));
  return {};
}

Result<> detach(int cgroup, const std::vector<Fd>& programs) {
  for (const Fd& program : programs) {
    bpf_attr request = attachment(cgroup, program.get());
    if (bpf(BPF_PROG_DETACH, request) < 0 && errno != ENOENT) return fail_errno("detach BPF");
  }
  return {};
}

// The cgroup's device programs whose names begin with `start`.
Result<std::vector<Fd>> programs_named(int cgroup, std::string_view start) {
  std::vector<uint32_t> ids(64);  // the most that a cgroup can have
  bpf_attr request = empty_request();
  request.query.target_fd = cgroup;
  request.query.attach_type = BPF_CGROUP_DEVICE;
  request.query.prog_ids = reinterpret_cast<uintptr_t>(ids.data());
  request.query.prog_cnt = ids.size();
  TRY(check(bpf(BPF_PROG_QUERY, request), "list BPF programs"));
  ids.resize(request.query.prog_cnt);

  std::vector<Fd> programs;
  for (uint32_t id : ids) {
    request = empty_request();
    request.prog_id = id;
    Result<Fd> opened = own(bpf(BPF_PROG_GET_FD_BY_ID, request), "open BPF program {}", id);
    // It has just gone, or a security module keeps it from the runtime, whose it then is not.
    if (!opened && (opened.error().code == ENOENT || opened.error().code == EACCES)) continue;
    Fd program = TRY(std::move(opened));
    bpf_prog_info info{};
    request = empty_request();
    request.info.bpf_fd = program.get();
    request.info.info_len = offsetof(bpf_prog_info, name) + sizeof info.name;
    request.info.info = reinterpret_cast<uintptr_t>(&info);
    TRY(check(bpf(BPF_OBJ_GET_INFO_BY_FD, request), "read BPF program {}", id));
    if (std::string_view(info.name).starts_with(start)) programs.push_back(std::move(program));
  }
  return programs;
}

}  // namespace

Result<> ContainerGroup::restrict_devices(const Rules& rules) const {
  const Place* place = find("devices");
  if (!place) return fail("the devices cgroup controller is not mounted, or not ours");
  // A rule about everything makes those before it void.
  auto last = std::find_if(rules.rbegin(), rules.rend(), covers_everything);
  bool by_default = last != rules.rend() && last->allow;
  Rules rest(last.base(), rules.end());
  bool allows_all = by_default && std::ranges::all_of(rest, &DeviceRule::allow);
  if (!place->is_unified()) return allows_all ? Result<>() : write_list(*place, by_default, rest);

  // A stopped container's program goes too, but only once the new one is in force.
  Fd cgroup = TRY(open_file(place->path, O_RDONLY | O_DIRECTORY));
  std::vector<Fd> stale;
  if (!place->is_ours()) stale = TRY(programs_named(cgroup.get(), kNamePrefix));
  if (!allows_all) {
    Fd program = TRY(load_program(compile(by_default, rest), std::string(kNamePrefix) + mark));
    TRY(attach(cgroup.get(), program.get()));
  }
  return detach(cgroup.get(), stale);
}

Result<> ContainerGroup::release_devices() const {
  const Place* place = find("devices");
  if (!place || !place->is_unified() || mark.empty()) return {};
  Result<Fd> opened = open_file(place->path, O_RDONLY | O_DIRECTORY);
  if (!opened && opened.error().code == ENOENT) return {};
  Fd cgroup = TRY(std::move(opened));
  return detach(cgroup.get(), TRY(programs_named(cgroup.get(), std::string(kNamePrefix) + mark)));
}

}  // namespace brood::cgroups

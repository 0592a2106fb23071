// The `process` of a configuration, which is also the file that `exec --process` takes.
#include <algorithm>

#include "base/text.h"
#include "policy/option_values.h"
#include "shim/oci/config.h"

namespace brood::oci {
namespace {

constexpr Keyword<int> kPolicies[] = {
    {"SCHED_OTHER", SCHED_OTHER},      {"SCHED_FIFO", SCHED_FIFO}, {"SCHED_RR", SCHED_RR},
    {"SCHED_BATCH", SCHED_BATCH},      {"SCHED_ISO", SCHED_ISO},   {"SCHED_IDLE", SCHED_IDLE},
    {"SCHED_DEADLINE", SCHED_DEADLINE}};
constexpr Keyword<int> kSchedulerFlags[] = {
    {"SCHED_FLAG_RESET_ON_FORK", 0x01}, {"SCHED_FLAG_RECLAIM", 0x02},
    {"SCHED_FLAG_DL_OVERRUN", 0x04},    {"SCHED_FLAG_KEEP_POLICY", 0x08},
    {"SCHED_FLAG_KEEP_PARAMS", 0x10},   {"SCHED_FLAG_UTIL_CLAMP_MIN", 0x20},
    {"SCHED_FLAG_UTIL_CLAMP_MAX", 0x40}};
constexpr Keyword<int> kIoClasses[] = {
    {"IOPRIO_CLASS_RT", 1 << 13}, {"IOPRIO_CLASS_BE", 2 << 13}, {"IOPRIO_CLASS_IDLE", 3 << 13}};

// To the kernel, the greatest id means "leave it as it is", which here would be root.
uint32_t read_id(const Field& field) { return field.integer(0, UINT32_MAX - 1).value_or(0); }

std::vector<sandbox::ResourceLimit> read_rlimits(const Field& field) {
  std::vector<sandbox::ResourceLimit> limits;
  for (const Field& item : field.items()) {
    Field type = item["type"].required();
    sandbox::ResourceLimit limit{type.accept(parse_rlimit_resource(type.text())).value_or(0),
                                 item["soft"].required().unsigned64().value_or(0),
                                 item["hard"].required().unsigned64().value_or(0)};
    if (std::ranges::count(limits, limit.resource, &sandbox::ResourceLimit::resource) > 0) {
      item["type"].refuse("is listed twice");
    }
    if (limit.soft > limit.hard) item["soft"].refuse("is above the hard limit");
    limits.push_back(limit);
  }
  return limits;
}

ProcessCapabilities read_capabilities(const Field& field) {
  ProcessCapabilities all;
  auto read = [&](const char* key) {
    Capabilities set;
    for (const std::string& name : field[key].texts()) {
      if (Result<int> capability = parse_capability(name)) {
        set.bits |= Capabilities::only(*capability).bits;
      } else if (std::ranges::count(all.unknown, name) == 0) {
        all.unknown.push_back(name);
      }
    }
    return set;
  };
  all.bounding = read("bounding");
  all.sets = {read("effective"), read("permitted"), read("inheritable"), read("ambient")};
  return all;
}

sandbox::Scheduler read_scheduler(const Field& field) {
  sandbox::Scheduler scheduler;
  scheduler.policy = field["policy"].keyword(kPolicies);
  for (const Field& flag : field["flags"].items()) scheduler.flags |= flag.keyword(kSchedulerFlags);
  scheduler.nice = static_cast<int32_t>(field["nice"].integer(-20, 19).value_or(0));
  scheduler.priority = field["priority"].unsigned32();
  scheduler.runtime = field["runtime"].unsigned64().value_or(0);
  scheduler.deadline = field["deadline"].unsigned64().value_or(0);
  scheduler.period = field["period"].unsigned64().value_or(0);
  return scheduler;
}

}  // namespace

std::optional<cgroups::CpuSet> read_cpu_list(const Field& field) {
  if (field.text().empty()) return std::nullopt;
  Result<cgroups::CpuSet> list = cgroups::parse_cpu_list(field.text());
  if (!list) field.refuse("must be a list such as 0-2,5");
  return list.value_or(cgroups::CpuSet());
}

Process read_process(const Field& field) {
  Process process;
  process.args = field["args"].texts();
  if (process.args.empty() || process.args[0].empty()) field["args"].refuse("must name a program");
  for (const Field& item : field["env"].items()) {
    size_t equals = process.env.emplace_back(item.text()).find('=');
    if (equals == 0 || equals == std::string::npos) item.refuse("must be NAME=VALUE");
  }
  process.cwd = field["cwd"].absolute_path();
  process.terminal = field["terminal"].is_true();
  if (process.terminal) {
    process.console_size.ws_row = field["consoleSize"]["height"].integer(0, UINT16_MAX).value_or(0);
    process.console_size.ws_col = field["consoleSize"]["width"].integer(0, UINT16_MAX).value_or(0);
  }

  Field user = field["user"];
  process.identity = {read_id(user["uid"]), read_id(user["gid"])};
  for (const Field& gid : user["additionalGids"].items()) {
    process.identity.groups.push_back(read_id(gid));
  }
  process.umask = user["umask"].integer(0, 0777);

  process.rlimits = read_rlimits(field["rlimits"]);
  if (field["capabilities"]) process.capabilities = read_capabilities(field["capabilities"]);
  process.no_new_privileges = field["noNewPrivileges"].is_true();
  process.apparmor_profile = field["apparmorProfile"].text();
  process.selinux_label = field["selinuxLabel"].text();
  process.oom_score_adjust = field["oomScoreAdj"].integer(-1000, 1000);
  if (field["scheduler"]) process.scheduler = read_scheduler(field["scheduler"]);
  if (Field io = field["ioPriority"]) {
    process.io_priority = IoPriority{io["class"].keyword(kIoClasses) |
                                     static_cast<int>(io["priority"].integer(0, 7).value_or(0))};
  }
  process.initial_cpus = read_cpu_list(field["execCPUAffinity"]["initial"]);
  process.final_cpus = read_cpu_list(field["execCPUAffinity"]["final"]);
  return process;
}

}  // namespace brood::oci

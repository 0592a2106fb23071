// The `linux.resources` of a configuration, which is also the file that `update --resources` takes.
#include "shim/oci/config.h"

namespace brood::oci {
namespace {

using cgroups::DeviceRule;
using cgroups::Resources;

constexpr Keyword<int> kRuleTypes[] = {{"a", 'a'}, {"b", 'b'}, {"c", 'c'}};

// Engines write 0 for a value that they do not mean to set.
Resources::Number unless_zero(const Field& field, int64_t least = 0) {
  Resources::Number number = field.integer(least);
  return number == 0 ? std::nullopt : number;
}

DeviceRule read_device_rule(const Field& field) {
  DeviceRule rule{.allow = field["allow"].required().is_true()};
  if (!field["type"].text().empty())
    rule.type = static_cast<char>(field["type"].keyword(kRuleTypes));
  rule.major = field["major"].integer(-1, INT32_MAX).value_or(DeviceRule::kAny);
  rule.minor = field["minor"].integer(-1, INT32_MAX).value_or(DeviceRule::kAny);
  std::string access = field["access"].text();
  if (!access.empty()) rule.access = 0;
  for (char letter : access) {
    size_t bit = std::string_view("mrw").find(letter);
    if (bit == std::string_view::npos) field["access"].refuse("must be made of r, w and m");
    rule.access |= bit == std::string_view::npos ? 0 : 1U << bit;
  }
  return rule;
}

Resources::Memory read_memory(const Field& field) {
  Resources::Memory memory;
  memory.limit = unless_zero(field["limit"], -1);
  memory.reservation = unless_zero(field["reservation"], -1);
  memory.swap = unless_zero(field["swap"], -1);
  memory.kernel = unless_zero(field["kernel"], -1);
  memory.kernel_tcp = unless_zero(field["kernelTCP"], -1);
  // Some engines write -1, as an unsigned number, for the default.
  if (field["swappiness"].unsigned64() != UINT64_MAX) {
    memory.swappiness = field["swappiness"].integer(0, 100);
  }
  memory.disable_oom_killer = field["disableOOMKiller"].flag();
  memory.use_hierarchy = field["useHierarchy"].flag();
  memory.check_before_update = field["checkBeforeUpdate"].is_true();
  if (memory.swap > 0 && memory.limit > memory.swap) {
    field["swap"].refuse("counts memory too, so it cannot be below the limit");
  }
  return memory;
}

Resources::Cpu read_cpu(const Field& field) {
  Resources::Cpu cpu;
  cpu.shares = unless_zero(field["shares"]);
  cpu.quota = unless_zero(field["quota"], -1);
  cpu.burst = field["burst"].integer();
  cpu.period = unless_zero(field["period"]);
  cpu.realtime_runtime = unless_zero(field["realtimeRuntime"], -1);
  cpu.realtime_period = unless_zero(field["realtimePeriod"]);
  cpu.idle = field["idle"].integer(0, 1);
  cpu.cpus = field["cpus"].text();
  cpu.mems = field["mems"].text();
  return cpu;
}

// The pairs of a device and its `key`.
Resources::Pairs read_per_device(const Field& list, std::string_view key) {
  Resources::Pairs pairs;
  for (const Field& item : list.items()) {
    std::string device = fmt::format("{}:{}", item["major"].required().unsigned32(),
                                     item["minor"].required().unsigned32());
    if (key == "rate") item[key].required();
    if (auto value = item[key].unsigned64()) pairs.emplace_back(device, std::to_string(*value));
  }
  return pairs;
}

Resources::BlockIo read_block_io(const Field& field) {
  return {.weight = unless_zero(field["weight"]),
          .leaf_weight = unless_zero(field["leafWeight"]),
          .weights = read_per_device(field["weightDevice"], "weight"),
          .leaf_weights = read_per_device(field["weightDevice"], "leafWeight"),
          .read_bps = read_per_device(field["throttleReadBpsDevice"], "rate"),
          .write_bps = read_per_device(field["throttleWriteBpsDevice"], "rate"),
          .read_iops = read_per_device(field["throttleReadIOPSDevice"], "rate"),
          .write_iops = read_per_device(field["throttleWriteIOPSDevice"], "rate")};
}

// It becomes part of a file's name, which must stay in the container's cgroup.
std::string file_name(const Field& field, std::string name) {
  if (name.find('/') != std::string::npos) field.refuse("must not hold '/'");
  return name;
}

std::string required_number(const Field& field) {
  return std::to_string(field.required().unsigned64().value_or(0));
}

}  // namespace

Resources read_resources(const Field& field, unsigned minor_version) {
  Resources all{.memory = read_memory(field["memory"]),
                .cpu = read_cpu(field["cpu"]),
                .block_io = read_block_io(field["blockIO"]),
                .pids = field["pids"]["limit"].integer(INT64_MIN)};
  // Until 1.3 it could not be left out, so engines wrote 0 for none.
  if (all.pids == 0 && minor_version < 3) all.pids.reset();
  for (const Field& item : field["devices"].items()) all.devices.push_back(read_device_rule(item));
  for (const Field& item : field["hugepageLimits"].items()) {
    all.hugepages.emplace_back(file_name(item["pageSize"], item["pageSize"].required().text()),
                               required_number(item["limit"]));
  }
  all.network_class = unless_zero(field["network"]["classID"]);
  for (const Field& item : field["network"]["priorities"].items()) {
    all.network_priorities.emplace_back(item["name"].required().text(),
                                        required_number(item["priority"]));
  }
  for (const auto& [device, limits] : field["rdma"].members()) {
    if (auto handles = limits["hcaHandles"].integer()) {
      all.rdma.emplace_back(device, fmt::format("hca_handle={}", *handles));
    }
    if (auto objects = limits["hcaObjects"].integer()) {
      all.rdma.emplace_back(device, fmt::format("hca_object={}", *objects));
    }
  }
  for (const auto& [file, value] : field["unified"].members()) {
    if (file == "cgroup.procs" || file == "cgroup.threads") value.refuse("is not a setting");
    all.unified.emplace_back(file_name(value, file), value.text());
  }
  return all;
}

}  // namespace brood::oci

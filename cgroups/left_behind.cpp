#include "cgroups/left_behind.h"

#include <linux/bpf.h>
#include <sys/syscall.h>

#include <algorithm>
#include <cstring>

#include "base/files.h"
#include "base/probe.h"
#include "base/text.h"

namespace brood::cgroups {
namespace {

// A file is absent where its controller is off.
Result<std::string> read_setting(const std::string& path) {
  return std::string(trim(TRY(if_present(read_file(path))).value_or("")));
}

// Lowers `limits` to those of one cgroup.
Result<> tighten(Limits& limits, const std::string& path) {
  auto lower = []<class T>(std::optional<T>& limit, std::optional<T> other) {
    if (other && (!limit || *other < *limit)) limit = other;
  };
  lower(limits.memory_bytes, to_number<uint64_t>(TRY(read_setting(path + "/memory.max"))));
  lower(limits.tasks, to_number<uint64_t>(TRY(read_setting(path + "/pids.max"))));
  std::string share = TRY(read_setting(path + "/cpu.max"));
  std::optional<uint64_t> quota = to_number<uint64_t>(split(share, ' ').front());
  std::optional<uint64_t> period = to_number<uint64_t>(split(share, ' ').back());
  if (quota && period) {
    lower(limits.millicpus,
          std::optional<uint32_t>(std::min<uint64_t>(*quota * 1000 / *period, UINT32_MAX)));
  }
  if (!limits.cpuset && !TRY(read_setting(path + "/cpuset.cpus")).empty()) {
    limits.cpuset = TRY(read_setting(path + "/cpuset.cpus.effective"));
  }
  return {};
}

// The CPUs of a cgroup are those of the nearest one that has the controller. Empty if unknown.
std::string cpus_at(const Hierarchy& hierarchy) {
  for (std::string cgroup = hierarchy.home;; cgroup.resize(cgroup.rfind('/'))) {
    Result<std::string> cpus = read_setting(hierarchy.mount + cgroup + "/cpuset.cpus.effective");
    if (!cpus || !cpus->empty() || cgroup.empty()) return cpus.value_or("");
  }
}

Result<bool> has_program(int cgroup, bpf_attach_type type) {
  bpf_attr request;
  std::memset(&request, 0, sizeof request);
  request.query.target_fd = cgroup;
  request.query.attach_type = type;
  if (syscall(SYS_bpf, BPF_PROG_QUERY, &request, sizeof request) == 0) {
    return request.query.prog_cnt > 0;
  }
  // An ordinary user may not ask, and their manager may attach none.
  if (errno == ENOSYS || errno == EINVAL || (errno == EPERM && geteuid() != 0)) return false;
  return fail_errno("look for a cgroup's BPF programs");
}

}  // namespace

Result<LeftBehind> LeftBehind::read(const Hierarchy& present) {
  LeftBehind left;
  Limits limits;
  for (std::string cgroup = present.home; !cgroup.empty(); cgroup.resize(cgroup.rfind('/'))) {
    TRY(tighten(limits, present.mount + cgroup));
    left.levels_.emplace_back(cgroup, limits);
  }
  return left;
}

Limits LeftBehind::lost_in(const Hierarchy& destination) const {
  Limits lost;
  for (const auto& [cgroup, limits] : levels_) {
    if (!(destination.home + "/").starts_with(cgroup + "/")) lost = limits;
  }
  // One that narrows nothing is not worth a controller that few users are given.
  if (lost.cpuset == cpus_at(destination)) lost.cpuset.reset();
  return lost;
}

Result<bool> has_other_restrictions(const std::string& path) {
  constexpr std::pair<const char*, std::string_view> kUsual[] = {
      {"/io.max", ""},         {"/io.weight", "default 100"},
      {"/memory.high", "max"}, {"/cpu.weight", "100"},
      {"/cpu.idle", "0"},      {"/cpuset.mems", ""}};
  for (auto [file, usual] : kUsual) {
    std::string setting = TRY(read_setting(path + file));
    if (!setting.empty() && setting != usual) return true;
  }
  Fd cgroup = TRY(open_file(path, O_RDONLY | O_DIRECTORY));
  for (bpf_attach_type type : {BPF_CGROUP_INET_INGRESS, BPF_CGROUP_INET_EGRESS, BPF_CGROUP_DEVICE,
                               BPF_CGROUP_INET4_BIND, BPF_CGROUP_INET6_BIND}) {
    if (TRY(has_program(cgroup.get(), type))) return true;
  }
  return false;
}

}  // namespace brood::cgroups

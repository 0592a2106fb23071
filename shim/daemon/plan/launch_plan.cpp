#include "shim/daemon/plan/launch_plan.h"

#include <sys/resource.h>
#include <sys/stat.h>

#include <algorithm>

#include "base/files.h"
#include "shim/sandbox/mounts.h"

namespace brood::plan {
namespace {

// Read before the daemon raises its own. A job gets what it would have had from the daemon's
// caller, since programs that use select(), or close every descriptor, suffer under a huge one.
const sandbox::ResourceLimit kCallersOpenFiles = [] {
  rlimit files{};
  getrlimit(RLIMIT_NOFILE, &files);
  return sandbox::ResourceLimit{RLIMIT_NOFILE, files.rlim_cur, files.rlim_max};
}();

// An operator may shield the daemon from the OOM killer. At -1000, a job that inherited that could
// not be killed at its memory limit. A score that cannot be read is taken for such a one.
const std::optional<int64_t> kUsualOomScore = []() -> std::optional<int64_t> {
  if (read_file("/proc/self/oom_score_adj").value_or("-").starts_with('-')) return 0;
  return std::nullopt;
}();

sandbox::Identity identity_of(const LaunchInputs& inputs) {
  const std::optional<User>& user = inputs.resolved.user;
  const std::vector<Group>& groups = inputs.resolved.groups;
  sandbox::Identity identity;
  identity.uid = user ? user->uid : inputs.account.uid;
  identity.gid = !groups.empty() ? groups[0].gid : user ? user->gid : inputs.account.uid;
  for (size_t i = 1; i < groups.size(); ++i) identity.groups.push_back(groups[i].gid);
  return identity;
}

// Programs look themselves up, so the job's ids get names in its own /etc. Its stock files have
// root and nobody already.
void plan_account(const LaunchInputs& inputs, sandbox::Tenancy& tenancy) {
  const std::optional<User>& user = inputs.resolved.user;
  const std::vector<Group>& groups = inputs.resolved.groups;
  sandbox::Identity identity = identity_of(inputs);
  std::string name = user && !user->name.empty() ? user->name : inputs.account.name;
  if (!user && (name == "root" || name == "nobody" || name == "nogroup")) name.insert(0, "tenant-");
  if (name != "root" && name != "nobody") {
    tenancy.passwd_lines =
        fmt::format("{}:x:{}:{}::/tmp:/bin/sh\n", name, identity.uid, identity.gid);
    if (groups.empty()) tenancy.group_lines = fmt::format("{}:x:{}:\n", name, identity.gid);
  }
  for (const Group& group : groups) {
    tenancy.group_lines += fmt::format("{}:x:{}:{}\n", group.name, group.gid, name);
  }
}

Result<Fd> clone_storage(int folder, StorageMode mode) {
  uint64_t attributes = MOUNT_ATTR_NOSUID | MOUNT_ATTR_NODEV;
  if (mode == StorageMode::kRead) attributes |= MOUNT_ATTR_RDONLY;
  return context(sandbox::clone_tree(folder, "", attributes), "storage");
}

Result<> keeps_limits(const cgroups::Displaced& displaced, const Description& limits) {
  const std::pair<bool, const char*> conflicts[] = {
      {displaced.memory && limits.memory, "memory"},
      {displaced.tasks && limits.pids, "pids"},
      {displaced.cpu_share && limits.cpus, "cpus"},
      {displaced.cpu_time && limits.cpu_time, "cpu-time"},
      {displaced.cpuset && limits.cpuset, "cpuset"},
  };
  for (auto [lost, option] : conflicts) {
    if (lost) return fail("this would take the job out of the cgroup that enforces '{}'", option);
  }
  return {};
}

Result<sandbox::PidFile> open_pid_file(const std::string& path, const Description& limits) {
  // No symlink is followed: root writes here, and the folder may be one that others can write to.
  Fd file = TRY(open_file(path, O_WRONLY | O_CREAT | O_APPEND | O_NONBLOCK | O_NOFOLLOW, 0644));
  cgroups::Displaced displaced = TRY(cgroups::displaced_by(file.get()));
  TRY(context(keeps_limits(displaced, limits), "{}", path));
  if (!displaced.is_cgroup_file && ftruncate(file.get(), 0) != 0 && errno != EINVAL) {
    return fail_errno("empty {}", path);
  }
  return sandbox::PidFile{std::move(file), "writepid " + path, displaced.is_cgroup_file ? "0" : ""};
}

}  // namespace

Result<sandbox::Tenancy> plan_tenancy(const LaunchInputs& inputs) {
  const Description& description = inputs.description;
  sandbox::Tenancy tenancy{.storage = *description.storage};
  plan_account(inputs, tenancy);
  if (description.scratch->count != inputs.blueprint.root.furnishing.scratch_bytes) {
    tenancy.scratch_bytes = description.scratch->count;
  }
  if (inputs.storage_folder >= 0 && tenancy.storage != StorageMode::kNone) {
    tenancy.storage_tree = TRY(clone_storage(inputs.storage_folder, tenancy.storage));
  }
  return tenancy;
}

sandbox::Launch plan_launch(const LaunchInputs& inputs) {
  const Description& description = inputs.description;
  sandbox::Launch launch{
      .env = effective_env(with_image_environment(description.env, inputs.resolved.image_env)),
      .priority = description.priority,
      .ioprio = description.ioprio,
      .oom_score_adjust =
          description.oom_score_adjust ? description.oom_score_adjust : kUsualOomScore,
      .umask = description.umask,
      .name = description.nice_name.value_or(""),
      .identity = identity_of(inputs),
      .capabilities = sandbox::CapabilitySets::all_of(*description.capabilities),
      .seclabel = description.seclabel.value_or(""),
      .workdir = *description.workdir,
  };
  if (kCallersOpenFiles.soft != kCallersOpenFiles.hard &&
      std::ranges::count(description.rlimits, RLIMIT_NOFILE, &Rlimit::resource) == 0) {
    launch.rlimits.push_back(kCallersOpenFiles);
  }
  for (const Rlimit& limit : effective_rlimits(description.rlimits)) {
    launch.rlimits.push_back({limit.resource, limit.soft, limit.hard});
  }
  if (!inputs.blueprint.shape.early_filter && inputs.resolved.filter)
    launch.filter = *inputs.resolved.filter;
  launch.own_keyring = description.seccomp->starts_with('/');  // the built-in profiles forbid keys
  return launch;
}

Result<std::vector<sandbox::PidFile>> open_pid_files(const std::vector<std::string>& paths,
                                                     const Description& explicit_limits) {
  std::vector<sandbox::PidFile> files;
  files.reserve(paths.size());
  for (const std::string& path : paths) {
    files.push_back(TRY(context(open_pid_file(path, explicit_limits), "writepid")));
  }
  return files;
}

void address_pid_files(std::vector<sandbox::PidFile>& files, pid_t pid) {
  for (sandbox::PidFile& file : files) {
    if (file.text.empty()) file.text = fmt::format("{}\n", pid);
  }
}

}  // namespace brood::plan

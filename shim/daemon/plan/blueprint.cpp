#include "shim/daemon/plan/blueprint.h"

#include <linux/capability.h>
#include <linux/nsfs.h>
#include <sched.h>
#include <sys/ioctl.h>

#include "base/files.h"

namespace brood::plan {

Result<Fd> open_network_namespace(const std::string& path) {
  Fd handle = TRY(context(open_file(path, O_RDONLY | O_NONBLOCK), "network"));
  if (ioctl(handle.get(), NS_GET_NSTYPE) == CLONE_NEWNET) return handle;
  return fail("network: {} is not a network namespace", path);
}

Shape Shape::of(const Description& description, const Resolved& resolved) {
  return {.binds = description.binds,
          .rootfs = description.rootfs,
          .network = *description.network,
          .capabilities = *description.capabilities,
          .runs_as_root = resolved.user && resolved.user->uid == 0,
          .has_keepers_uid = resolved.user && resolved.user->uid == geteuid(),
          .early_filter = resolved.may_load_early ? resolved.filter : nullptr,
          .storage = *description.storage,
          .scratch = *description.scratch};
}

bool Shape::serves(const Shape& job) const {
  return binds == job.binds && rootfs == job.rootfs && network == job.network &&
         capabilities == job.capabilities && runs_as_root == job.runs_as_root &&
         has_keepers_uid == job.has_keepers_uid &&
         (!is_owned || (storage == job.storage && scratch == job.scratch)) &&
         (early_filter == nullptr || early_filter == job.early_filter);
}

Result<message::BuildSandbox> Blueprint::keeper_order() const {
  Network::Kind network = shape.network.kind;
  message::BuildSandbox order{
      .furnishing = root.furnishing,
      .new_network = network == Network::kNone || network == Network::kOutbound,
      .has_gateway = network == Network::kOutbound,
      .reports_exits = encloses_zygote};
  if (network == Network::kJoin) order.network = TRY(open_network_namespace(shape.network.path));
  if (root_template) {
    order.root_template = TRY(duplicate(root_template->get()));
  } else {
    order.root = root.fixed;
  }
  return order;
}

sandbox::Preparation Blueprint::preparation(Fd keeper, std::vector<Fd> cgroup_entrances) const {
  sandbox::Preparation plan{
      .keeper = std::move(keeper),
      .namespaces = CLONE_NEWNS | CLONE_NEWIPC | CLONE_NEWUTS,
      .own_accounts = root.furnishing.own_accounts,
      .bounding_set = shape.capabilities,
      .cgroups = cgroup_pid_files(std::move(cgroup_entrances)),
  };
  if (shape.network.kind != Network::kHost) plan.namespaces |= CLONE_NEWNET;
  // Landlock would take back the right to mount that the operator granted. And rules for a
  // zygote's root would bar its jobs from theirs.
  if (!shape.capabilities.has(CAP_SYS_ADMIN) && !encloses_zygote) plan.landlock = root.landlock;
  if (shape.early_filter) plan.filter = *shape.early_filter;
  return plan;
}

Result<Blueprint> draw_blueprint(const Description& description, const Resolved& resolved,
                                 const std::vector<std::string>& shared_paths) {
  Shape shape = Shape::of(description, resolved);
  Root root = TRY(plan_root(description, shared_paths, shape.runs_as_root));
  return Blueprint{std::move(shape), std::move(root), cgroup_limits(description)};
}

cgroups::Limits cgroup_limits(const Description& description) {
  cgroups::Limits limits;
  if (description.memory) limits.memory_bytes = description.memory->count;
  if (description.pids) limits.tasks = *description.pids;
  if (description.cpus) limits.millicpus = description.cpus->millicpus;
  if (description.cpuset) limits.cpuset = to_string(*description.cpuset);
  return limits;
}

std::vector<sandbox::PidFile> cgroup_pid_files(std::vector<Fd> entrances) {
  std::vector<sandbox::PidFile> files;
  files.reserve(entrances.size());
  for (Fd& entrance : entrances) files.push_back({std::move(entrance), "the job's cgroup", "0"});
  return files;
}

}  // namespace brood::plan

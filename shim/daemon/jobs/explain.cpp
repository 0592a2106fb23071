#include "shim/daemon/jobs/explain.h"

#include <sys/mount.h>

#include "policy/options.h"

namespace brood::jobs {
namespace {

using protocol::Explanation;
using sandbox::RootEntry;

std::vector<Explanation::Mount> mounts_of(const plan::Root& root, const Description& description,
                                          const std::optional<TenantName>& tenant) {
  const std::string& rootfs = root.fixed.rootfs;
  std::vector<Explanation::Mount> mounts = {
      {"/", rootfs.empty() ? "an empty tmpfs" : "a throwaway layer over " + rootfs,
       !rootfs.empty()}};
  for (const RootEntry& entry : root.fixed.entries) {
    bool writable = !entry.options.is_read_only();
    if (entry.kind == RootEntry::kBind) mounts.push_back({entry.target, entry.source, writable});
    if (entry.kind == RootEntry::kCopy)
      mounts.push_back({entry.target, "a copy of " + entry.source});
  }
  if (!root.lack_of_installed_data.empty()) {
    mounts.push_back({plan::kStockSettings, "nothing: " + root.lack_of_installed_data});
  }
  for (const RootEntry& entry : root.furnishing.filesystems) {
    mounts.push_back({entry.target, "a new " + entry.source, true});
  }
  if (root.shows_cgroups) mounts.push_back({sandbox::kCgroupPath, "the job's own cgroups"});
  for (const char* path : {"/tmp", "/dev/shm"}) mounts.push_back({path, "scratch", true});

  std::string storage = "an empty folder";
  bool writable = description.storage == StorageMode::kWrite;
  if (writable) storage = "scratch";
  if (tenant && description.storage != StorageMode::kNone)
    storage = "the files of " + tenant->str();
  mounts.push_back({sandbox::kStoragePath, storage, writable});
  return mounts;
}

}  // namespace

events::Subscription explain(pool::Core& core, Tenants& tenants, const Order& order,
                             std::function<void(Result<Explanation>)> done) {
  Explanation known{.zygote = order.request.zygote, .tenant = order.request.tenant};
  std::shared_ptr<Tenant> tenant = known.tenant ? tenants.find(*known.tenant) : nullptr;
  known.uid = known.tenant ? "the tenant's own" : "one that no other job has";
  if (tenant) known.uid = std::to_string(tenant->uid());

  Description description = order.description;
  description.env = effective_env(description.env);
  description.rlimits = effective_rlimits(description.rlimits);
  for (const Option& option : all_options()) {
    std::vector<std::string> values = option.show(description);
    if (!values.empty()) known.options.emplace_back(option.name, std::move(values));
  }

  std::optional<plan::Shape> parked;
  if (order.zygote->blueprint() && !description.invoke_with)
    parked = order.zygote->blueprint()->shape;
  auto work = [resolver = order.zygote->resolver(), known, description, parked,
               shared = order.zygote->paths_for(description)]() mutable -> Result<Explanation> {
    plan::Resolved resolved = TRY(resolver->resolve(description));
    plan::Blueprint blueprint = TRY(plan::draw_blueprint(description, resolved, shared));
    if (resolved.user) known.uid = std::to_string(resolved.user->uid);
    known.gid = resolved.user ? std::to_string(resolved.user->gid) : known.uid;
    if (!resolved.groups.empty()) known.gid = std::to_string(resolved.groups[0].gid);
    known.spare = parked && parked->serves(blueprint.shape) ? "from the pool" : "made on demand";
    known.filter =
        fmt::format("{}, {} instructions", *description.seccomp, resolved.filter->code.size());
    known.mounts = mounts_of(blueprint.root, description, known.tenant);
    known.warnings = resolved.warnings;
    return known;
  };
  return core.lookup_worker->run(std::move(work), std::move(done));
}

}  // namespace brood::jobs

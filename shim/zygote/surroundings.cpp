#include "shim/zygote/surroundings.h"

#include <sched.h>
#include <sys/stat.h>

#include "base/files.h"
#include "base/process.h"
#include "shim/sandbox/mounts.h"
#include "shim/sandbox/network.h"

namespace brood::zygote {
namespace {

constexpr uint64_t kHarmless = MOUNT_ATTR_NOSUID | MOUNT_ATTR_NODEV;

Result<> enter_network(const message::Surroundings& plan) {
  if (plan.network) TRY(check(setns(plan.network.get(), CLONE_NEWNET), "join the namespace"));
  if (!plan.new_network) return {};
  TRY(check_namespace(unshare(CLONE_NEWNET), "net"));
  TRY(sandbox::bring_up_loopback());
  return plan.has_gateway ? Result<>() : sandbox::add_loopback_addresses();
}

Result<> mount_scratch(int root, uint64_t bytes) {
  Fd scratch = TRY(sandbox::new_filesystem("tmpfs", {fmt::format("size={}", bytes)}, kHarmless));
  TRY(sandbox::attach(scratch.get(), root, "/tmp"));
  return sandbox::attach(TRY(sandbox::clone_tree(AT_FDCWD, "/tmp", 0)).get(), root, "/dev/shm");
}

// Only an attached file system can be bound from, so it is attached for a moment.
Result<> mount_resolver_config(int root, const std::string& text) {
  Fd folder = TRY(sandbox::new_filesystem("tmpfs", {}, kHarmless));
  TRY(write_all(TRY(open_at(folder.get(), "file", O_WRONLY | O_CREAT, 0644)).get(), text));
  TRY(sandbox::attach(folder.get(), root, "/tmp"));
  Fd file = TRY(sandbox::clone_tree(folder.get(), "file", MOUNT_ATTR_RDONLY));
  TRY(check(umount2("/tmp", MNT_DETACH), "unmount /tmp"));
  return sandbox::attach(file.get(), root, "/etc/resolv.conf");
}

Result<> mount_over_host(const message::Surroundings& plan) {
  TRY(sandbox::unshare_mounts());
  Fd root = TRY(open_file("/", O_PATH | O_DIRECTORY));
  std::vector<Fd> sources;  // taken first, since scratch may hide them
  for (const auto& bind : plan.binds) {
    uint64_t attributes = kHarmless | (bind.writable ? 0 : MOUNT_ATTR_RDONLY);
    sources.push_back(TRY(context(sandbox::clone_tree(AT_FDCWD, bind.source, attributes), "bind")));
  }
  if (plan.own_pids) {
    Fd proc = TRY(sandbox::new_filesystem("proc", {}, kHarmless | MOUNT_ATTR_NOEXEC));
    TRY(sandbox::attach(proc.get(), root.get(), "/proc"));
  }
  if (!plan.resolver_config.empty()) TRY(mount_resolver_config(root.get(), plan.resolver_config));
  if (plan.scratch_bytes) TRY(context(mount_scratch(root.get(), *plan.scratch_bytes), "scratch"));
  for (size_t i = 0; i < sources.size(); ++i) {
    TRY(context(sandbox::attach(sources[i].get(), root.get(), plan.binds[i].target), "bind"));
  }
  return {};
}

}  // namespace

Result<> enter_surroundings(const message::Surroundings& plan) {
  TRY(context(enter_network(plan), "network"));
  umask(0);
  if (plan.root) return sandbox::build_root(*plan.root, plan.furnishing);
  TRY(check(chdir(plan.folder.c_str()), "enter {}", plan.folder));
  return plan.own_mounts ? mount_over_host(plan) : Result<>();
}

}  // namespace brood::zygote

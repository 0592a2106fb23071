#include "shim/daemon/state/store.h"

#include <fcntl.h>
#include <sys/mount.h>

#include "shim/daemon/state/error_codes.h"
#include "shim/daemon/state/loop_device.h"
#include "shim/daemon/state/volume.h"

namespace brood::state {
namespace {

constexpr const char* kVolume = "image";
constexpr const char* kMount = "mount";

Result<> check_quota_possible() {
  if (!in_user_namespace()) return {};
  return fail(
      "a quota needs a loop mount, which a user namespace may not make: run Brood as the host's "
      "root, or do without the tenant's 'quota'");
}

bool is_mounted(const Folder& store) {
  struct statx info {};
  return statx(store.fd(), kMount, AT_SYMLINK_NOFOLLOW, 0, &info) == 0 &&
         (info.stx_attributes & STATX_ATTR_MOUNT_ROOT);
}

Result<Folder> open_volume(const Folder& store) {
  if (!is_mounted(store)) {
    TRY(check_quota_possible());
    TRY(mount_volume(store, kVolume, kMount));
  }
  return store.open(kMount);
}

Result<> fill_volume(const Folder& root, const Quota& quota, const Folder* old) {
  TRY(root.make(kFiles));
  uint64_t spare_blocks = TRY(add_inode_ballast(root, quota));
  if (old) TRY(copy_tree(old->fd(), root.fd(), kFiles));
  return add_block_ballast(root, spare_blocks);
}

Result<Folder> make_volume(const Folder& store, const Quota& quota, const Folder* old) {
  TRY(check_quota_possible());
  Fd volume = TRY(store.open_file(kVolume, O_RDWR | O_CREAT | O_EXCL));
  TRY(format_volume(volume.get(), quota));
  Folder root = TRY(open_volume(store));
  Result<> filled = fill_volume(root, quota, old);
  if (!filled && old && filled.error().code == ENOSPC) {
    return Failure(
        Error{fmt::format("its files do not fit in {} and {} inodes: reload with a larger "
                          "quota, if only while some are removed",
                          to_string(quota.bytes), quota.inodes),
              kDoesNotFit});
  }
  TRY(filled);
  TRY(check(syncfs(root.fd()), "sync {}", root.path()));
  TRY(check(fsync(volume.get()), "sync {}", store.path(kVolume)));
  TRY(store.sync());
  return root;
}

}  // namespace

std::string store_name(const std::optional<Quota>& quota) {
  return quota ? fmt::format("quota-{}-{}", quota->bytes.count, quota->inodes) : "plain";
}

bool is_store_name(std::string_view name) { return name == "plain" || name.starts_with("quota-"); }

Result<Folder> make_store(const Folder& tenant, const std::optional<Quota>& quota,
                          const Folder* old) {
  Folder store = TRY(tenant.make(store_name(quota)));
  if (quota) return make_volume(store, *quota, old);
  TRY(store.make(kFiles));
  if (old) {
    TRY(copy_tree(old->fd(), store.fd(), kFiles));
    TRY(check(syncfs(store.fd()), "sync {}", store.path()));
  }
  return store;
}

Result<Folder> open_store(const Folder& tenant, const std::optional<Quota>& quota) {
  Folder store = TRY(tenant.open(store_name(quota)));
  if (quota) return open_volume(store);
  return store;
}

Result<Usage> measure_store(const Folder& tenant, const std::optional<Quota>& quota) {
  Folder store = TRY(tenant.open(store_name(quota)));
  if (!quota) return measure_tree(store.fd(), kFiles);
  bool was_mounted = is_mounted(store);
  Result<Usage> usage = volume_usage(TRY(open_volume(store)), *quota);
  if (!was_mounted) unmount_store(tenant, store_name(quota));
  return usage;
}

void unmount_store(const Folder& tenant, const std::string& name) {
  Result<Folder> store = tenant.open(name);
  if (store && is_mounted(*store)) {
    umount2(store->handle(kMount).c_str(), MNT_DETACH | UMOUNT_NOFOLLOW);
  }
}

}  // namespace brood::state

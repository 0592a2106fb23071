// Every change is prepared out of sight and committed by one rename; see docs/state.md.
#include "shim/daemon/state/state_folder.h"

#include <sys/file.h>
#include <sys/mount.h>

#include <algorithm>
#include <chrono>
#include <map>
#include <thread>

#include "base/files.h"
#include "base/log.h"
#include "shim/daemon/state/records.h"
#include "shim/daemon/state/store.h"
#include "shim/daemon/state/zygote_records.h"

namespace brood::state {
namespace {

constexpr const char* kTenants = "tenants";
// These lie among the tenants, whose names never start with a dot.
constexpr const char* kHolderLock = ".holder";
constexpr const char* kWorkLock = ".work";
constexpr const char* kNewTenant = ".new";
constexpr const char* kTrash = ".trash";

// The children of a killed daemon keep its lock for the moment that they take to die.
constexpr int kLockAttempts = 50;
constexpr std::chrono::milliseconds kLockPause(10);

// A flock that ends with its owner, even if a child was forked meanwhile and has the descriptor.
class Lock {
 public:
  explicit Lock(Fd file) : file_(std::move(file)) {}
  Lock(Lock&&) = default;
  ~Lock() {
    if (file_) flock(file_.get(), LOCK_UN);
  }

 private:
  Fd file_;
};

// One-shot holders take turns at everything that they do to the folder.
Result<Lock> lock_for_work(const Folder& tenants) {
  Fd file = TRY(tenants.open_file(kWorkLock, O_RDWR | O_CREAT));
  TRY(check(TEMP_FAILURE_RETRY(flock(file.get(), LOCK_EX)), "lock {}", tenants.path(kWorkLock)));
  return Lock(std::move(file));
}

Result<Lock> lock_as_holder(const Folder& tenants, Holder holder) {
  Fd file = TRY(tenants.open_file(kHolderLock, O_RDWR | O_CREAT));
  for (int attempt = 0; attempt < kLockAttempts; ++attempt) {
    if (flock(file.get(), (holder == Holder::kDaemon ? LOCK_EX : LOCK_SH) | LOCK_NB) == 0) {
      return Lock(std::move(file));
    }
    if (errno != EWOULDBLOCK) return fail_errno("lock {}", tenants.path(kHolderLock));
    std::this_thread::sleep_for(kLockPause);
  }
  if (holder == Holder::kOneShot) {
    return fail("in use by a daemon: send the job to that daemon, or use another state folder");
  }
  if (flock(file.get(), LOCK_SH | LOCK_NB) == 0) {
    return fail("in use by one-shot jobs: wait for them to end, or use another state folder");
  }
  return fail("in use by another daemon: stop that one, or use another state folder");
}

// Changes nothing. Passes a folder of a known format, and one that has no format or tenant yet.
Result<> check_openable(const Folder& state) {
  // Tenants first: another holder may be starting the folder, and it writes the format before them.
  std::vector<std::string> names;
  if (TRY(state.has(kTenants))) names = TRY(TRY(state.open(kTenants)).list());
  if (TRY(state.has(kFormatFile))) {
    TRY(check_format(state));
    TRY(context(TRY(state.open(kTenants)).open_file(kUidsFile, O_RDONLY), "it is damaged"));
  } else if (!std::ranges::all_of(names, [](const auto& name) { return name[0] == '.'; })) {
    return fail("it is damaged: {} is not empty, but {} is missing", state.path(kTenants),
                state.path(kFormatFile));
  }
  return {};
}

Result<> erase_drafts(const Folder& folder, const char* target) {
  std::vector<std::string> names = TRY(folder.list());
  for (const std::string& name : names) {
    if (is_draft_of(target, name)) unlinkat(folder.fd(), name.c_str(), 0);
  }
  return {};
}

Result<Folder> mount_on_itself(const Folder& folder) {
  const std::string& path = folder.path();
  Fd tree = TRY(own(open_tree(folder.fd(), "", OPEN_TREE_CLONE | OPEN_TREE_CLOEXEC | AT_EMPTY_PATH),
                    "mount {}", path));
  Fd top = TRY(open_at(tree.get(), ".", O_RDONLY | O_DIRECTORY));
  TRY(check(move_mount(tree.get(), "", folder.fd(), "",
                       MOVE_MOUNT_F_EMPTY_PATH | MOVE_MOUNT_T_EMPTY_PATH),
            "mount {}", path));
  mount_attr attributes{.attr_set = MOUNT_ATTR_NOSUID | MOUNT_ATTR_NODEV,
                        .propagation = MS_PRIVATE};
  TRY(check(mount_setattr(tree.get(), "", AT_EMPTY_PATH, &attributes, sizeof attributes),
            "make {} private", path));
  return Folder(std::move(top), path);
}

// For tidying up, which the next open tries again.
void log_failure(const Result<>& result) {
  if (!result) log("{}", result.error().message);
}

class OpenStateFolder final : public StateFolder {
 public:
  OpenStateFolder(Lock lock, Folder tenants, Holder holder, UidRange uids)
      : lock_(std::move(lock)), tenants_(std::move(tenants)), holder_(holder), uids_(uids) {}
  ~OpenStateFolder() override { umount2(tenants_.handle(".").c_str(), MNT_DETACH); }

  const std::string& tenants_path() const override { return tenants_.path(); }

  Result<Storage> open_tenant(const TenantName& name, const std::optional<Quota>& quota) override {
    Lock work = TRY(lock_for_work(tenants_));
    return context(open_storage(name, quota), "storage of tenant {}", name.str());
  }

  void close_tenant(const TenantName& name) override { std::ignore = unmount_stores(name.str()); }

  Result<bool> has_tenant(const TenantName& name) const override {
    return tenants_.has(name.str());
  }

  Result<std::vector<TenantName>> tenant_names() const override {
    std::vector<std::string> entries = TRY(tenants_.list());
    std::vector<TenantName> names;
    for (const std::string& entry : entries) {
      if (Result<TenantName> name = TenantName::parse(entry)) names.push_back(*name);
    }
    return names;
  }

  Result<std::vector<TenantUsage>> list_tenants_where(const Filter& wanted) override {
    Lock work = TRY(lock_for_work(tenants_));
    std::vector<TenantName> names = TRY(tenant_names());
    std::vector<TenantUsage> list;
    for (const TenantName& name : names) {
      if (!wanted(name)) continue;
      Folder tenant = TRY(tenants_.open(name.str()));
      Record record = TRY(read_record(tenant));
      Usage usage = TRY(context(measure_store(tenant, record.quota), "tenant {}", name.str()));
      list.push_back({name, record.uid, usage.bytes, usage.inodes, record.quota});
    }
    return list;
  }

  Result<> remove_tenant(const TenantName& name) override {
    Lock work = TRY(lock_for_work(tenants_));
    if (!TRY(tenants_.has(name.str()))) return fail("there is no tenant named {}", name.str());
    in_use_.erase(name);
    Folder tenant = TRY(tenants_.open(name.str()));
    if (flock(tenant.fd(), LOCK_EX | LOCK_NB) < 0 && errno == EWOULDBLOCK) {
      return fail("tenant {} is in use by a one-shot job", name.str());
    }
    return discard_tenant(name.str());
  }

  Result<std::vector<ZygoteRecord>> list_zygotes(const TenantName& tenant) override {
    Lock work = TRY(lock_for_work(tenants_));
    if (!TRY(has_tenant(tenant))) return {};
    return read_zygote_records(TRY(tenants_.open(tenant.str())));
  }

  Result<> save_zygote(const TenantName& tenant, const ZygoteRecord& record) override {
    Lock work = TRY(lock_for_work(tenants_));
    if (!TRY(has_tenant(tenant))) return fail("there is no tenant named {}", tenant.str());
    return write_zygote_record(TRY(tenants_.open(tenant.str())), record);
  }

  Result<bool> forget_zygote(const TenantName& tenant, const std::string& name) override {
    Lock work = TRY(lock_for_work(tenants_));
    if (!TRY(has_tenant(tenant))) return false;
    return erase_zygote_record(TRY(tenants_.open(tenant.str())), name);
  }

  // The caller has the work lock.
  Result<> finish_interrupted_work() {
    TRY(erase_drafts(tenants_, kUidsFile));
    Folder trash = TRY(tenants_.make(kTrash));
    std::vector<std::string> discarded = TRY(trash.list());
    for (const std::string& name : discarded) log_failure(erase(trash, name));
    log_failure(discard_tenant(kNewTenant));
    // Only a daemon changes quotas, so a one-shot job need not pay for looking at every tenant.
    if (holder_ == Holder::kOneShot) return {};
    std::vector<TenantName> names = TRY(tenant_names());
    for (const TenantName& name : names) {
      log_failure(tenants_.open(name.str()).and_then([&](auto tenant) { return tidy(tenant); }));
      log_failure(tenants_.open(name.str()).and_then(erase_zygote_drafts));
    }
    return {};
  }

 private:
  Result<Storage> open_storage(const TenantName& name, const std::optional<Quota>& quota) {
    if (!TRY(tenants_.has(name.str()))) {
      Result<> made = make_tenant(name, quota);
      if (!made) log_failure(discard_tenant(kNewTenant));
      TRY(made);
    }
    Folder tenant = TRY(tenants_.open(name.str()));
    Record record = TRY(read_record(tenant));
    if (holder_ == Holder::kDaemon && record.quota != quota) {
      Result<> changed = change_quota(tenant, record, quota);
      log_failure(tidy(tenant));
      TRY(changed);
      record.quota = quota;
    }
    Folder root = TRY(open_store(tenant, record.quota));
    Fd files = TRY(own(openat(root.fd(), kFiles, O_PATH | O_DIRECTORY | O_NOFOLLOW | O_CLOEXEC),
                       "open {}", root.path(kFiles)));
    if (holder_ == Holder::kOneShot) {
      // One one-shot holder cannot know of another's jobs, so this keeps it from removing them.
      TRY(check(flock(tenant.fd(), LOCK_SH), "lock {}", tenant.path()));
      in_use_.insert_or_assign(name, std::move(tenant));
    }
    return Storage{record.uid, std::move(files)};
  }

  Result<> make_tenant(const TenantName& name, const std::optional<Quota>& quota) {
    TRY(discard_tenant(kNewTenant));
    Folder tenant = TRY(tenants_.make(kNewTenant));
    Folder root = TRY(make_store(tenant, quota, nullptr));
    // Late, so that a quota that cannot be had spends no uid; but before any file bears it.
    uid_t uid = uids_.count == 0 ? geteuid() : TRY(spend_uid(tenants_, uids_));
    Folder files = TRY(root.open(kFiles));
    TRY(check(fchown(files.fd(), uid, uid), "give it to uid {}", uid));
    TRY(files.sync());
    TRY(write_record(tenant, {uid, quota}));
    return tenants_.move(kNewTenant, tenants_, name.str());
  }

  Result<> change_quota(const Folder& tenant, const Record& record,
                        const std::optional<Quota>& quota) {
    Folder old = TRY(open_store(tenant, record.quota));
    TRY(tidy(tenant));
    TRY(make_store(tenant, quota, &old));
    return write_record(tenant, {record.uid, quota});
  }

  // Discards every store but the one that the record names.
  Result<> tidy(const Folder& tenant) {
    TRY(erase_drafts(tenant, kRecordFile));
    std::string current = store_name(TRY(read_record(tenant)).quota);
    // If that one is missing then the record is wrong, and another store may be all that is left.
    TRY(tenant.open(current));
    std::vector<std::string> names = TRY(tenant.list());
    for (const std::string& name : names) {
      if (name == current || !is_store_name(name)) continue;
      // Whoever replaced the record may have died before that reached the disk.
      TRY(tenant.sync());
      unmount_store(tenant, name);
      TRY(discard(tenant, name));
    }
    return {};
  }

  Result<> unmount_stores(const std::string& name) {
    Folder tenant = TRY(tenants_.open(name));
    std::vector<std::string> entries = TRY(tenant.list());
    for (const std::string& entry : entries) unmount_store(tenant, entry);
    return {};
  }

  Result<> discard_tenant(const std::string& name) {
    if (!TRY(tenants_.has(name))) return {};
    TRY(unmount_stores(name));
    return discard(tenants_, name);
  }

  Result<> discard(const Folder& folder, const std::string& name) {
    struct stat info {};
    TRY(check(fstatat(folder.fd(), name.c_str(), &info, AT_SYMLINK_NOFOLLOW), "examine {}",
              folder.path(name)));
    Folder trash = TRY(tenants_.make(kTrash));
    std::string unique = std::to_string(info.st_ino);
    TRY(folder.move(name, trash, unique));
    return erase(trash, unique);
  }

  static Result<> erase(const Folder& trash, const std::string& name) {
    return context(erase_tree(trash.fd(), name), "erase {}", trash.path(name));
  }

  Lock lock_;
  Folder tenants_;
  Holder holder_;
  UidRange uids_;
  std::map<TenantName, Folder> in_use_;
};

Result<std::unique_ptr<StateFolder>> open_state(const std::string& path, Holder holder,
                                                UidRange uids) {
  Folder state = TRY(Folder::open_trusted(path));
  TRY(check_openable(state));
  Folder tenants = TRY(state.make(kTenants));
  Lock lock = TRY(lock_as_holder(tenants, holder));
  Lock work = TRY(lock_for_work(tenants));
  // Again, since another release may have had the folder until now.
  TRY(check_openable(state));
  TRY(check(fchmod(tenants.fd(), 0700), "set the mode of {}", tenants.path()));
  if (!TRY(state.has(kFormatFile))) {
    TRY(erase_drafts(state, kFormatFile));
    TRY(start_uids(tenants));
    TRY(write_format(state));
  }
  Folder mounted = TRY(mount_on_itself(tenants));
  auto folder =
      std::make_unique<OpenStateFolder>(std::move(lock), std::move(mounted), holder, uids);
  TRY(folder->finish_interrupted_work());
  return folder;
}

}  // namespace

Result<std::unique_ptr<StateFolder>> StateFolder::open(const std::string& path, Holder holder,
                                                       UidRange uids) {
  return context(open_state(path, holder, uids), "state folder {}", path);
}

}  // namespace brood::state

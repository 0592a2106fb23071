// The state folder: each tenant's uid, files and added zygotes. Runs with the daemon's privilege.
// Every call may wait for the disk, so the daemon makes them on one worker thread.
#pragma once

#include <sys/types.h>

#include <cstdint>
#include <functional>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "base/fd.h"
#include "policy/values.h"
#include "shim/daemon/state/error_codes.h"

namespace brood::state {

// The uids that new tenants are given, each once only. A tenant's gid is its uid.
// With an empty range, they all have the caller's.
struct UidRange {
  uid_t first = 0;
  uid_t count = 0;
};

struct Storage {
  uid_t uid = 0;
  // The folder to show at /storage, opened with O_PATH, on a mount in the caller's namespace.
  Fd files;
};

struct TenantUsage {
  TenantName name;
  uid_t uid = 0;
  uint64_t bytes = 0;
  uint64_t inodes = 0;
  std::optional<Quota> quota;
};

struct ZygoteRecord {
  std::string name;
  std::string parent;
  std::vector<std::string> preload;
  std::string damage;  // why its file cannot be used, in which case only the name is known

  bool operator==(const ZygoteRecord&) const = default;
};

enum class Holder : uint8_t {
  kDaemon,   // has the folder to itself
  kOneShot,  // shares it with other one-shot jobs, and leaves each tenant's quota as it finds it
};

class StateFolder {
 public:
  // Makes the folder if there is none. The caller has a mount namespace of its own already,
  // from which no mount propagates to the host.
  static Result<std::unique_ptr<StateFolder>> open(const std::string& path, Holder holder,
                                                   UidRange uids);
  virtual ~StateFolder() = default;

  // The folder beneath which all tenants' files are. It is a private mount of its own, so one
  // detaching unmount takes every tenant's file system out of a copy of the namespace.
  virtual const std::string& tenants_path() const = 0;

  // Makes the tenant if it is new, and brings its storage to `quota`, without loss. Another
  // quota means a copy, so the tenant then must have no job, and an earlier Storage goes stale.
  // The error's code is kDoesNotFit if the files do not fit.
  virtual Result<Storage> open_tenant(const TenantName& name,
                                      const std::optional<Quota>& quota) = 0;
  // Unmounts its volume, if it has one. The caller has closed its Storage.
  virtual void close_tenant(const TenantName& name) = 0;
  virtual Result<bool> has_tenant(const TenantName& name) const = 0;
  virtual Result<std::vector<TenantName>> tenant_names() const = 0;
  using Filter = std::function<bool(const TenantName&)>;
  virtual Result<std::vector<TenantUsage>> list_tenants_where(const Filter& wanted) = 0;
  Result<std::vector<TenantUsage>> list_tenants() {
    return list_tenants_where([](const TenantName&) { return true; });
  }
  // The caller makes sure that the tenant has no job, and has closed its Storage.
  virtual Result<> remove_tenant(const TenantName& name) = 0;

  // By name. A tenant that does not exist has none.
  virtual Result<std::vector<ZygoteRecord>> list_zygotes(const TenantName& tenant) = 0;
  // Replaces one of the same name. The tenant exists.
  virtual Result<> save_zygote(const TenantName& tenant, const ZygoteRecord& record) = 0;
  // Returns whether there was one.
  virtual Result<bool> forget_zygote(const TenantName& tenant, const std::string& name) = 0;
};

}  // namespace brood::state

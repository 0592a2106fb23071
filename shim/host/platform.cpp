#include "shim/host/platform.h"

#include <linux/capability.h>
#include <sys/stat.h>

#include <algorithm>

#include "base/log.h"
#include "shim/host/facilities.h"
#include "shim/host/user_namespace.h"

namespace brood::host {
namespace {

constexpr const char* kTooFewIds =
    "too few ids are mapped (give the user 65536 subordinate ids, or the container 65536 ids)";

// The host's root owns /proc, whatever a user namespace calls it.
Result<bool> is_the_hosts_root() {
  struct stat info {};
  TRY(check(stat("/proc", &info), "/proc"));
  return geteuid() == 0 && info.st_uid == 0;
}

// Such a failure says nothing about what the host has, and may be over by the next start.
bool is_passing(const Error& error) {
  constexpr int kCodes[] = {EMFILE, ENFILE, ENOMEM, ENOSPC, ETIMEDOUT};
  return std::ranges::count(kCodes, error.code) > 0;
}

std::optional<std::string> lack_of_quota(const IdMap& uids) {
  if (!uids.has_every_id()) {
    return "it needs a loop mount, which a user namespace may not make (run Brood as the host's "
           "root)";
  }
  if (access("/dev/loop-control", F_OK) == 0) return std::nullopt;
  return "there is no /dev/loop-control (run modprobe loop; give a container the host's /dev)";
}

}  // namespace

Result<Platform> Platform::settle(ProtectionSet waived) {
  TRY(check_system_calls());
  bool hosts_root = TRY(is_the_hosts_root());
  Platform platform(waived);
  platform.claim_cgroup();
  TRY(platform.kept_limits);
  TRY(platform.gain_privilege());
  if (!platform.uids_.has_every_id()) TRY(check_proc());

  // Root can mend the host, and may be serving strangers. And a job that shared the uid of the
  // host's root could change the kernel's settings.
  if (hosts_root) {
    TRY(platform.protections.require(default_description()));
    TRY(platform.protections.require(kUids));
  }
  platform.protections.warn_of(default_description());
  return platform;
}

void Platform::claim_cgroup() {
  Result<std::unique_ptr<cgroups::Group>> claimed = cgroups::claim_group();
  if (!claimed &&
      (claimed.error().code == cgroups::kEscapedLimits || is_passing(claimed.error()))) {
    kept_limits = Failure(claimed.error());
  }
  cgroups::Lacks lacks =
      claimed ? (*claimed)->lacks() : cgroups::Lacks::all(claimed.error().message);
  const std::pair<Protection, const std::optional<std::string>&> causes[] = {
      {kMemory, lacks.memory},  {kPids, lacks.tasks},    {kCpuTime, lacks.cpu_time},
      {kCpus, lacks.cpu_share}, {kCpuset, lacks.cpuset},
  };
  for (const auto& [protection, cause] : causes) {
    if (cause) protections.note_lack(protection, *cause);
  }
  cgroup = cgroups::make_do_with(claimed ? std::move(*claimed) : nullptr, lacks);
}

Result<> Platform::gain_privilege() {
  unmapped_ = unmapped_uid();
  TRY(read_maps());
  bool is_root = geteuid() == 0;
  bool has_privilege = TRY(sandbox::current_capabilities()).effective.has(CAP_SYS_ADMIN);
  if (is_root && !has_privilege) {
    return fail(
        "root lacks CAP_SYS_ADMIN (start the container with --privileged, widen the unit's "
        "CapabilityBoundingSet=, or run Brood as an ordinary user)");
  }
  if (!is_root || !choose_ids()) {
    UserNamespace entered = TRY(enter_user_namespace());
    rootless_ = true;
    TRY(read_maps());
    if (!choose_ids()) {
      ids = Ids::only(geteuid());
      protections.note_lack(
          kUids, is_root ? kTooFewIds : entered.without_subordinates.value_or(kTooFewIds));
    }
  }
  if (std::optional<std::string> cause = lack_of_quota(uids_))
    protections.note_lack(kQuota, *cause);
  return {};
}

Result<> Platform::read_maps() {
  uids_ = TRY(IdMap::of("self", sandbox::IdKind::kUser));
  gids_ = TRY(IdMap::of("self", sandbox::IdKind::kGroup));
  return {};
}

bool Platform::choose_ids() {
  std::optional<Ids> chosen =
      Ids::among(free_ids(uids_, gids_, geteuid()), uids_.outside(geteuid()).value_or(0));
  if (!chosen) return false;
  ids = *std::move(chosen);
  return true;
}

Result<> Platform::check_config(const Config& config) const {
  auto needs_root = [](const Location& where, std::string_view option) {
    return fail("{}: the option '{}' needs root: a rootless zygote can fork only into sandboxes",
                where.str(), option);
  };
  for (const ZygoteConfig& zygote : config.zygotes) {
    TRY(context(protections.require(zygote.options), "{}: zygote {}", zygote.where.str(),
                zygote.name));
    if (zygote.owner) {
      TRY(context(check_can_own(), "{}: zygote {}", zygote.where.str(), zygote.name));
    } else if (rootless_ && !zygote.parent.empty())
      return needs_root(zygote.where, "parent");
  }
  for (const ServiceConfig& service : config.services) {
    TRY(context(protections.require(service.options), "{}: service {}", service.where.str(),
                service.name));
    if (rootless_ && !service.zygote.empty()) return needs_root(service.where, "zygote");
  }
  for (const TenantConfig* tenant : config.tenant_sections()) {
    std::string subject = fmt::format("{}: tenant {}", tenant->where.str(), tenant->name);
    TRY(context(protections.require(kUids), "{}", subject));
    TRY(context(protections.require(tenant->options), "{}", subject));
    if (tenant->quota) TRY(context(protections.require(kQuota), "{}", subject));
    for (uid_t peer : tenant->peers) {
      if (can_recognise(peer)) continue;
      log("{}: uid {} will be turned away, since Brood's user namespace cannot tell it from "
          "others (run Brood as the host's root)",
          subject, peer);
    }
  }
  return {};
}

Result<> Platform::check_can_own() const {
  if (!protections.lack(kUids)) return {};
  return fail("an owned zygote needs its owner to have a uid of its own: {}",
              *protections.lack(kUids));
}

Result<> Platform::check_identity(const sandbox::Identity& identity) const {
  auto mapped = [this](const IdMap& map, const char* option, uid_t id) -> Result<> {
    if (map.has(id)) return {};
    return fail("{}: id {} is not in Brood's user namespace{}", option, id,
                protections.lack(kUids) ? ": " + *protections.lack(kUids) : "");
  };
  TRY(mapped(uids_, "user", identity.uid));
  TRY(mapped(gids_, "group", identity.gid));
  for (gid_t gid : identity.groups) TRY(mapped(gids_, "group", gid));
  return {};
}

Result<> Platform::check_tenant_uid(uid_t uid) const {
  if (uid == geteuid() && protections.lack(kUids)) return {};
  if (uid != geteuid() && uids_.has(uid) && !ids.lends(uid)) return {};
  return fail(
      "it was given uid {} when Brood had other ids than now: restore those, or copy its files "
      "out and remove the tenant",
      uid);
}

Result<uid_t> Platform::peer_uid(uid_t seen) const {
  std::optional<uid_t> outside = uids_.outside(seen);
  // Every stranger appears as this one uid, so it proves nothing, even where it is mapped.
  if (!outside || (seen == unmapped_ && !uids_.has_every_id())) {
    return fail("permission denied: this uid is not in the daemon's user namespace");
  }
  return rootless_ ? *outside : seen;
}

bool Platform::can_recognise(uid_t peer) const {
  if (!rootless_) return peer_uid(peer).has_value();
  return std::ranges::any_of(uids_.extents, [peer](const IdMap::Extent& extent) {
    return IdRange{extent.outside, extent.count}.holds(peer);
  });
}

}  // namespace brood::host

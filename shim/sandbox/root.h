// The plan of a root file system, and the ways in which a job's is built. The daemon plans a job's,
// and the keeper builds it. brood-oci plans a container's. See root_builder.h.
#pragma once

#include <cstdint>
#include <string>
#include <vector>

#include "base/paths.h"
#include "base/wire.h"
#include "shim/sandbox/mount_options.h"

namespace brood::sandbox {

// What a bind has to do with the mounts that come and go beneath its source.
enum class Tie : uint8_t {
  kNone,       // or what the host mounts there later would appear without the bind's restrictions
  kAsOptions,  // the host's appear in it, unless its options or the root's say otherwise
  kBothWays,   // and its own appear on the host
};

// When a read-only mount becomes so.
enum class Sealing : uint8_t {
  kAtOnce,
  kButForMountPoints,  // it is opened for a moment when a later mount needs its place made there
  kLast,               // with the root
};

struct Device {
  mode_t mode = 0;  // with the type
  dev_t number = 0;
  uid_t uid = 0;
  gid_t gid = 0;
  bool gives_way = false;  // to a mount that the plan puts at the same path
};

struct RootEntry {
  enum Kind : uint8_t {
    kBind,        // `source` is a host path
    kFilesystem,  // `source` is a type
    kRemount,     // so it is here
    kDevice,
    kCopy,     // `source` is a host file
    kText,     // `source` is the content
    kSymlink,  // `source` is where it points
    kFolder,
    kLinks,     // a folder with a symlink for each of `links`, to that name in `source`
    kReadOnly,  // makes what is there read-only, if anything is
    kMask,      // makes it read-only and empty
  };
  Kind kind = kFolder;
  std::string target;
  std::string source;
  MountOptions options;
  // An operator's bind may go through symlinks, such as /lib, and so may a container's mount.
  Lookup lookup = Lookup::kPlain;
  std::vector<std::string> links;
  WIRE_MEMBERS(kind, target, source, options, lookup, links)

  // The rest is for a container, whose plan is never sent. It stays off the wire, so that a job's
  // plan fits in one packet.
  Tie tie = Tie::kNone;
  Sealing sealing = Sealing::kAtOnce;
  Device device;
  std::vector<RootEntry> inside;  // what a new file system holds, with targets from its top
  std::string name;               // if any, it starts the entry's errors
  std::optional<size_t> number;   // its index in the plan, if a deputy may help with it

  bool is_mount() const { return kind == kBind || kind == kFilesystem || kind == kRemount; }
  bool is_inside(const std::string& folder) const {
    return target != folder && is_within(target, folder);
  }
};

// A bind of all the mounts at and below `source`. Each gains `attributes`, and keeps those it had.
RootEntry bind_entry(const std::string& source, const std::string& target, uint64_t attributes,
                     Lookup lookup = Lookup::kPlain);

// For jobs, the part of a root that holds nothing of any one job. A zygote's is built once, as a
// template, and each of its sandboxes starts from a copy of that namespace.
struct RootPlan {
  // A host folder to lay the entries over. If empty, they are all there is, and it is read-only.
  std::string rootfs;
  std::vector<RootEntry> entries;

  // What only a container asks for.
  bool in_place = false;  // the rootfs itself is written to, and not a throwaway layer
  bool read_only = false;
  int propagation = 0;            // MS_SHARED or one of its kin, perhaps with MS_REC
  std::vector<RootEntry> covers;  // entries that are added last of all
  WIRE_MEMBERS(rootfs, entries, in_place, read_only, propagation, covers)
};

// The part that is new for each job.
struct FurnishPlan {
  uint64_t scratch_bytes = 0;
  std::vector<RootEntry> filesystems;  // /proc and /dev/pts
  std::vector<std::string> uncover;    // binds of the RootPlan that the job's own mounts would hide
  bool protects_proc = false;          // from a job with uid 0
  bool own_accounts = true;            // /etc/passwd and /etc/group become the job's own copies
  WIRE_MEMBERS(scratch_bytes, filesystems, uncover, protects_proc, own_accounts)
};

// Where scratch is mounted, besides /tmp and /dev/shm, until the request says what belongs there.
constexpr const char* kStoragePath = "/storage";

// Where a zygote has its home. In a job it leads to /tmp. See shim/zygote/home.h.
constexpr const char* kZygoteHome = "/var/brood-home";

// The tmpfs setting that leaves a job `bytes` of scratch, whatever Brood keeps there.
std::string scratch_size_setting(uint64_t bytes);

// Each of these leaves the caller in a new mount namespace, inside the root that it made.
Result<> build_template(const RootPlan& plan);
Result<> build_root(const RootPlan& plan, const FurnishPlan& furnishing);
Result<> build_root_from_template(int template_namespace, const FurnishPlan& furnishing);

// Covers /proc with that of the caller's pid namespace, in a root that was built outside it.
Result<> mount_own_proc(const FurnishPlan& furnishing);

}  // namespace brood::sandbox

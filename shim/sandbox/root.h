// A job's root file system. The daemon plans it; the keeper builds it, with full privilege.
#pragma once

#include <cstdint>
#include <string>
#include <vector>

#include "base/wire.h"

namespace brood::sandbox {

struct RootEntry {
  enum Kind : uint8_t {
    kBind,        // `source` is a host path
    kFilesystem,  // `source` is a type
    kCopy,        // `source` is a host file
    kText,        // `source` is the content
    kSymlink,     // `source` is where it points
    kFolder,
    kLinks,  // a folder with a symlink for each of `settings`, to that name in `source`
  };
  Kind kind = kFolder;
  std::string target;
  std::string source;
  uint64_t attributes = 0;            // MOUNT_ATTR_*
  std::vector<std::string> settings;  // of a new file system
  // An operator's bind may go through symlinks, such as /lib. Brood's own entries never do:
  // privileged steps find them again by name, and an image must not choose what those names mean.
  bool follows_symlinks = false;
  WIRE_MEMBERS(kind, target, source, attributes, settings, follows_symlinks)
};

// The part of a root that holds nothing of any one job. A zygote's is built once, as a template,
// and each of its sandboxes starts from a copy of that namespace.
struct RootPlan {
  std::string rootfs;  // a host folder to lay the entries over; if empty, they are all there is
  std::vector<RootEntry> entries;
  WIRE_MEMBERS(rootfs, entries)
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

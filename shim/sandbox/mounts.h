// Mounting by descriptor. A path in a sandbox's root may hold hostile symlinks, so it is resolved
// as if that root were "/". Needs CAP_SYS_ADMIN, and a mount namespace of the caller's own.
#pragma once

#include <sys/mount.h>

#include <cstdint>
#include <optional>
#include <string>
#include <vector>

#include "base/fd.h"

namespace brood::sandbox {

constexpr uint64_t kInert = MOUNT_ATTR_NOSUID | MOUNT_ATTR_NODEV;

// A change of MOUNT_ATTR_*: the bits of `mask` become those of `value`.
struct Attributes {
  uint64_t mask = 0;
  uint64_t value = 0;

  bool is_read_only() const { return (value & MOUNT_ATTR_RDONLY) != 0; }
  // Those that it sets and that forbid something, which can be added to any mount.
  uint64_t restrictions() const { return value & ~MOUNT_ATTR__ATIME; }
  Attributes without(uint64_t bits) const { return {mask & ~bits, value & ~bits}; }
  Attributes then(Attributes next) const {
    return {mask | next.mask, (value & ~next.mask) | next.value};
  }
};

// Whether something applies to a mount alone, or to those beneath it too.
enum class Reach : uint8_t { kNone, kTop, kWholeTree };

// A mount, and where in a root it is or is to go.
struct PlacedMount {
  Fd tree;
  std::string target;
};

// ---- Making mounts ----

// A detached copy, as it is. An error does not name the path.
Result<Fd> copy_mount(int dir, const std::string& path, Reach reach);

// A detached, private copy of the mounts at and below `path`. Each of them gains `attributes`
// (MOUNT_ATTR_*) and keeps those that it had.
Result<Fd> clone_tree(int dir, const std::string& path, uint64_t attributes);

// A detached mount of a new file system. Each of `settings` is "key" or "key=value".
Result<Fd> new_filesystem(const std::string& type, const std::vector<std::string>& settings,
                          uint64_t attributes);

// Gives `settings` to a descriptor from fsopen or fspick, and then the FSCONFIG_CMD_* that uses
// them.
Result<> configure_filesystem(int setup, const std::string& type,
                              const std::vector<std::string>& settings, unsigned last_command);

// A detached mount that is read-only and holds nothing.
Result<Fd> make_empty_folder();

// In a user namespace, a new /proc must keep access times as the host's does.
uint64_t proc_atime_attributes();

// ---- Changing mounts ----

// Makes no call if there is nothing to change. `propagation` is MS_SHARED or one of its kin.
Result<> change_mount(int mount, Reach reach, Attributes attributes, int propagation = 0);
Result<> make_read_only(int mount);
bool is_writable(int mount);
// `type` may have MS_REC.
Result<> set_propagation(int mount, int type);
// For a detached mount.
Result<> map_mount_ids(int mount, Reach reach, int user_namespace);

// ---- Paths in a root ----

// Which symlinks a path may lead through.
enum class Lookup : uint8_t {
  // None. Privileged steps find such a path again by name, so an image must not choose its meaning.
  kPlain,
  kFollow,
  // All but one at its end, which is itself covered.
  kFollowAbove,
  // All but a last one to a file, such as /etc/localtime: a bind takes the place of that link.
  kFollowToFolder,
};

// `resolve` adds RESOLVE_* flags.
Result<Fd> open_in_root(int root, const std::string& path, int flags, uint64_t resolve = 0);

// Opens a path of the caller's own root, and fails at any symlink on the way.
Result<Fd> open_plain_path(const std::string& path, int flags);

// An O_PATH descriptor of `path`. If it is missing, it is made, with the folders above it.
enum class Node : uint8_t { kFolder, kFile };
Result<Fd> make_in_root(int root, const std::string& path, Node node,
                        Lookup lookup = Lookup::kFollow);

// The target of a symlink, or nothing for any other file.
std::optional<std::string> link_text(int folder, const std::string& name);

// Whether two descriptors hold the same file in the same mount.
Result<bool> is_same_place(int one, int other);

// ---- Attaching ----

// These refuse a path that leads to the root itself. What lands there would hide all that Brood has
// made from a process that joins later, and be hidden from the one that made it. Only a mount whose
// path is "/" may go there, and its caller then takes it for the root.
Result<Fd> make_mount_point(int root, const std::string& path, Node node, Lookup lookup);
Result<Fd> find_mount_point(int root, const std::string& path, Lookup lookup);

// `name` is for the error.
Result<> mount_over(int tree, int mount_point, const std::string& name);

// Mounts `tree` at `path`, on a mount point that it makes if there is none.
Result<> attach(int tree, int root, const std::string& path, Lookup lookup = Lookup::kFollow);

// ---- The namespace ----

// Makes every mount MS_SLAVE or MS_PRIVATE, so that nothing propagates to the host.
Result<> stop_propagation(int type);

// Moves the caller to a new mount namespace from which nothing propagates back.
Result<> unshare_mounts();

}  // namespace brood::sandbox

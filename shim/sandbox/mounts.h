// Mounting by descriptor. A path in a sandbox's root may hold hostile symlinks, so it is resolved
// as if that root were "/". Needs CAP_SYS_ADMIN, and a mount namespace of the caller's own.
#pragma once

#include <sys/mount.h>

#include <cstdint>
#include <string>
#include <vector>

#include "base/fd.h"

namespace brood::sandbox {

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

// In a user namespace, a new /proc must keep access times as the host's does.
uint64_t proc_atime_attributes();

// `resolve` adds RESOLVE_* flags.
Result<Fd> open_in_root(int root, const std::string& path, int flags, uint64_t resolve = 0);

// An O_PATH descriptor of `path`. If it is missing, it is made, with the folders above it.
enum class Node : uint8_t { kFolder, kFile };
Result<Fd> make_in_root(int root, const std::string& path, Node node);

// The same, but it fails at any symlink on the way.
Result<Fd> make_plain_path(int root, const std::string& path, Node node);

// Opens a path of the caller's own root, and fails at any symlink on the way.
Result<Fd> open_plain_path(const std::string& path, int flags);

// Mounts `tree` at `path`, on the mount point that `make` finds or makes.
using MountPoint = Result<Fd> (*)(int root, const std::string& path, Node node);
Result<> attach(int tree, int root, const std::string& path, MountPoint make = make_in_root);

// Makes the attached mount `root` the root of this namespace, and lets go of every other mount.
Result<> pivot_into(int root);

// Moves the caller to a new mount namespace from which nothing propagates back.
Result<> unshare_mounts();

}  // namespace brood::sandbox

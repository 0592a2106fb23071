// The entries of a root that show a part of the host. The source is the host's path, and the target
// is resolved inside the root by descriptor, since an image may have put a symlink anywhere on it.
#pragma once

#include "shim/sandbox/deputy.h"

namespace brood::sandbox {

// An O_PATH descriptor of a path of the host's, in the caller's own mount namespace. If the caller
// may not search the folders on the way, `find` is given its root, and has the deputy look.
Result<Fd> find_on_host(const std::string& path, bool follows,
                        const std::function<Result<Fd>(int root)>& find);

// A detached copy of the source. It is as writable as the source is, until add_bind().
Result<Fd> copy_source(const RootEntry& entry, const Deputy& deputy);

// For the deputy. A user namespace's own copy must have every mount beneath it, and keep flags such
// as noexec. This one need not, so unless it is id-mapped, it must be a single writable mount.
Result<Fd> copy_source_unlocked(const RootEntry& entry);

// Restricts `copy`, and only then attaches it.
Result<> add_bind(int root, const RootEntry& entry, int copy);

}  // namespace brood::sandbox

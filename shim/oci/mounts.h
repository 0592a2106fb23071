// One entry of a configuration's `mounts`. The source is the host's, and the destination is
// resolved inside the root by descriptor, since the image may have put a symlink anywhere on it.
#pragma once

#include "cgroups/container.h"
#include "shim/oci/child.h"
#include "shim/oci/config.h"

namespace brood::oci {

// Where mounts go, and what they may need.
struct Site {
  int root;
  const Config& config;
  const cgroups::ContainerGroup& group;
  const RuntimeChannel& runtime;
};

// A detached copy of a bind mount's source, with its options and id maps.
Result<Fd> clone_source(const Mount& mount, const RuntimeChannel& runtime);

// In the runtime. A user namespace's own copy must have every mount beneath it, and keep flags such
// as noexec. This one need not, so unless it is id-mapped, it must be a single writable mount.
Result<Fd> clone_unlocked(const Config& config, const Mount& mount);

// Takes privilege over the source's file system, so the runtime does it for the container.
Result<> set_id_maps(int tree, const Mount& mount, int user_namespace);

// Whether what the container mounts beneath it is to appear on the host.
bool propagates_out(const Config& config, const Mount& mount);

// `source` is the copy of a bind's source. Returns the new mount, which is left writable if
// `stay_writable`.
Result<Fd> add_mount(const Site& site, const Mount& mount, int source, bool stay_writable);

bool is_writable(int mount);
Result<> make_read_only(int mount);
Result<> make_writable(int mount);
// `type` is MS_SHARED or one of its kin, perhaps with MS_REC.
Result<> set_propagation(int mount, int type);

// A detached mount that is read-only and holds nothing.
Result<Fd> make_empty_folder();

// Copies what the folder `from` holds into the folder `to`, and follows no symlink.
Result<> copy_up(int from, int to);

}  // namespace brood::oci

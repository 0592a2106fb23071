// Builds every root: a job's, a service's, a gateway's and a container's. It runs with every
// capability, in a mount namespace that is new and still shows the host's files.
//
// The steps are in their order of use. root.cpp takes them for a job, and shim/oci/init.cpp for a
// container, whose hooks run between them.
#pragma once

#include "shim/sandbox/deputy.h"

namespace brood::sandbox {

class RootBuilder {
 public:
  explicit RootBuilder(const RootPlan& plan, Deputy deputy = {}) : plan_(plan), deputy_(deputy) {}

  // From here on, no mount reaches the host unless its entry is tied both ways.
  Result<> cut_off();

  // Takes hold of the root, by one of these two. `make` returns a detached mount, and may stage
  // others: by then the entries' sources are out of its way.
  Result<> open_new(const std::function<Result<Fd>()>& make);
  Result<> open_in_place();
  int fd() const { return root_.get(); }

  // Adds the plan's entries.
  Result<> fill();

  // Adds the plan's covers, and makes read-only what had to stay writable until now.
  Result<> seal();

  // Leaves the host behind, by one of these three.
  Result<> pivot();
  // For a host that runs from a ramdisk, which cannot be pivoted from.
  Result<> move_over_host_root();
  // For a container that has no mount namespace of its own. It gets a copy of the finished root
  // that is attached nowhere, so `mount_namespace` is not changed and nothing needs unmounting.
  Result<> carry_into(int mount_namespace);

 private:
  Result<> take_sources(bool (*is_wanted)(const RootEntry&));
  Result<Fd> take_source(const RootEntry& entry) const;
  Result<> add(const RootEntry& entry, Fd file);
  Result<> place(int root, const RootEntry& entry, Fd& file);
  Result<> place_in_sealed_mount(const RootEntry& entry, Fd& file, Error refusal);
  Result<> finish_mount(const RootEntry& entry, int tree);
  Result<> set_root_propagation() const;

  const RootPlan& plan_;
  Deputy deputy_;
  Fd root_;
  std::vector<Fd> sources_;  // by the index of the entry, where taken ahead
  // The mounts with Sealing::kButForMountPoints and with Sealing::kLast.
  std::vector<PlacedMount> openable_, unsealed_;
  Fd empty_folder_;  // all masks of folders share it: Kubernetes has one for each CPU
};

// Puts a read-only copy of `path` on top of it, if it exists.
Result<> cover_read_only(int root, const std::string& path, Lookup lookup);

}  // namespace brood::sandbox

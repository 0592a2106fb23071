// A container's root file system. Its first process builds it, with every capability, in a mount
// namespace that is new and still shows the host's files. The methods are in the order of use.
#pragma once

#include "cgroups/container.h"
#include "shim/oci/config.h"

namespace brood::oci {

class Root {
 public:
  Root(const Config& config, const cgroups::ContainerGroup& group)
      : config_(config), group_(group) {}

  // Cuts the namespace off from the host's. In a user namespace it also takes hold of every source,
  // which the container's root user may be unable to reach.
  Result<> open(std::vector<Fd> mapped_trees);

  // The mounts, the devices and the working directory.
  Result<> fill();

  int fd() const { return root_.get(); }

  // Makes read-only and masks what the configuration says.
  Result<> seal();

  // One of these three.
  Result<> pivot();
  Result<> move_over_host_root();
  // For a container that has no mount namespace of its own. It gets a copy of the finished root
  // that is attached nowhere, so `mount_namespace` is not changed and nothing needs unmounting.
  Result<> carry_into(int mount_namespace);

 private:
  Result<> clone_sources(bool only_shared);
  Result<> set_root_propagation() const;

  const Config& config_;
  const cgroups::ContainerGroup& group_;
  Fd root_;
  std::vector<Fd> sources_;  // by the index of the mount, where taken ahead
  Fd read_only_dev_;         // writable until seal()
};

// Makes the folder `root` the caller's root and working directory.
Result<> change_root(int root);

}  // namespace brood::oci

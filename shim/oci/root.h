// A container's root file system. Its first process builds it, with every capability, in a mount
// namespace that is new and still shows the host's files. The methods are in the order of use.
#pragma once

#include "cgroups/container.h"
#include "shim/oci/child.h"
#include "shim/oci/config.h"

namespace brood::oci {

class Root {
 public:
  Root(const Config& config, const cgroups::ContainerGroup& group, const RuntimeChannel& runtime)
      : config_(config), group_(group), runtime_(runtime) {}

  // Cuts the namespace off from the host's, and takes hold of the root.
  Result<> open();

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
  // A mount that is read-only by its options alone, and that has others inside it.
  struct Outer {
    std::string destination;
    Fd tree;
  };

  Result<> add(const Mount& mount);
  Result<Fd> add_inside_outer(const Mount& mount, int source, Error refusal) const;
  Result<> set_root_propagation() const;

  const Config& config_;
  const cgroups::ContainerGroup& group_;
  const RuntimeChannel& runtime_;
  Fd root_;
  std::vector<Fd> sources_;  // by the index of the mount, where taken ahead
  std::vector<Outer> outers_;
  Fd read_only_dev_;  // writable until seal()
};

// Makes the folder `root` the caller's root and working directory.
Result<> change_root(int root);

}  // namespace brood::oci

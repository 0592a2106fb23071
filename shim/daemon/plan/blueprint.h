// How to make a sandbox and prepare its spare: all that is settled before a request arrives.
#pragma once

#include <string>
#include <vector>

#include "cgroups/cgroups.h"
#include "policy/description.h"
#include "shim/daemon/plan/resolver.h"
#include "shim/daemon/plan/root_plan.h"
#include "shim/sandbox/messages.h"

namespace brood::plan {

// What a parked spare cannot change. A job of another shape gets a spare made to order.
struct Shape {
  std::vector<Bind> binds;
  std::optional<std::string> rootfs;
  Network network;
  Capabilities capabilities;
  bool runs_as_root = false;
  bool has_keepers_uid = false;  // which is not root's if the daemon is rootless
  SharedFilter early_filter;     // loaded before parking; if null, the Launch brings the filter

  // The spares of an owned zygote cannot mount, so these two are settled as well.
  bool is_owned = false;
  StorageMode storage = StorageMode::kNone;
  Bytes scratch;

  static Shape of(const Description& description, const Resolved& resolved);
  // Whether a spare of this shape can take a job of that one.
  bool serves(const Shape& job) const;
};

struct Blueprint {
  Shape shape;
  Root root;
  cgroups::Limits limits;
  std::shared_ptr<const Fd> root_template;  // the mount namespace of `root.fixed`, if there is one
  bool encloses_zygote = false;             // see shim/daemon/pool/enclosure.h

  // See shim/helpers/light_keeper.h. Without a template, it could hold the builder up on a slow
  // path.
  bool allows_light_keeper() const {
    return root_template && shape.capabilities.bits == 0 && !shape.runs_as_root &&
           !shape.has_keepers_uid && !encloses_zygote;
  }
  Result<message::BuildSandbox> keeper_order() const;
  sandbox::Preparation preparation(Fd keeper, std::vector<Fd> cgroup_entrances) const;
};

// Reads the host's file system.
Result<Blueprint> draw_blueprint(const Description& description, const Resolved& resolved,
                                 const std::vector<std::string>& shared_paths);

Result<Fd> open_network_namespace(const std::string& path);
cgroups::Limits cgroup_limits(const Description& description);
std::vector<sandbox::PidFile> cgroup_pid_files(std::vector<Fd> entrances);

}  // namespace brood::plan

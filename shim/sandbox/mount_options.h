// Turns mount options, as fstab and the OCI specification write them, into what the kernel's mount
// interface takes. Needs no privilege. Static programs cannot call it, as it may load libmount.
#pragma once

#include <algorithm>
#include <optional>
#include <string>
#include <vector>

#include "base/wire.h"
#include "shim/sandbox/id_map.h"
#include "shim/sandbox/mounts.h"

namespace brood::sandbox {

struct MountOptions {
  Attributes attributes;              // of the top mount
  Attributes recursive_attributes;    // of it and all beneath it
  std::vector<std::string> settings;  // for the file system itself
  Reach bind = Reach::kNone;
  WIRE_MEMBERS(attributes, recursive_attributes, settings, bind)

  // The rest is for a container, and stays off the wire: see RootEntry.
  std::vector<int> propagation;  // MS_SHARED and its kin, perhaps with MS_REC
  Reach idmap = Reach::kNone;
  IdMaps id_maps;  // if empty, those of the sandbox's user namespace
  bool remount = false;
  bool copy_up = false;
  // What a bind does with a symlink at the end of its source or its target.
  bool copies_link = false, follows_source = true, follows_target = true;

  bool is_read_only() const {
    return attributes.is_read_only() || recursive_attributes.is_read_only();
  }
  // Whether some setting begins so, as in "mode=".
  bool has_setting(std::string_view start) const {
    return std::ranges::any_of(settings, [&](const auto& each) { return each.starts_with(start); });
  }
};

// Each of `entries` is one option, or several with commas between them.
Result<MountOptions> parse_mount_options(const std::vector<std::string>& entries);

// A bind takes no setting, and the kernel would pass over a misspelt "ro" in silence.
Result<> check_bind_settings(const MountOptions& options);

// "shared", "rslave" and so on.
std::optional<int> find_propagation(std::string_view word);

// Sorted.
std::vector<std::string> mount_option_names();

}  // namespace brood::sandbox

// A store: the subfolder of a tenant's folder that holds its files, directly or, under a quota, in
// a volume. Its name says which. Runs with the daemon's privilege.
#pragma once

#include <optional>
#include <string>
#include <string_view>

#include "policy/values.h"
#include "shim/daemon/state/folder.h"
#include "shim/daemon/state/tree.h"

namespace brood::state {

constexpr const char* kFiles = "files";

std::string store_name(const std::optional<Quota>& quota);
bool is_store_name(std::string_view name);

// Each of these returns the store's root: the folder that holds kFiles.
// A new store holds a copy of the files of the root `old`, or else an empty kFiles of our own.
Result<Folder> make_store(const Folder& tenant, const std::optional<Quota>& quota,
                          const Folder* old);
Result<Folder> open_store(const Folder& tenant, const std::optional<Quota>& quota);

// Leaves the store mounted or not, as it finds it.
Result<Usage> measure_store(const Folder& tenant, const std::optional<Quota>& quota);

// Detaches the volume of the store `name`, if it has one and that is mounted.
void unmount_store(const Folder& tenant, const std::string& name);

}  // namespace brood::state

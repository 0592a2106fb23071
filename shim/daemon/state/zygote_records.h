// The zygotes that a tenant has added: one text file each, in the tenant's folder but outside its
// files, as docs/state.md describes them. Every later release must read what these functions write.
#pragma once

#include <string>
#include <string_view>
#include <vector>

#include "shim/daemon/state/folder.h"
#include "shim/daemon/state/state_folder.h"

namespace brood::state {

std::string zygote_record_text(const ZygoteRecord& record);
// Passes only what a request could have asked for.
Result<ZygoteRecord> parse_zygote_record(const std::string& name, std::string_view text);

// By name. A file that cannot be read or parsed gives a record that has `damage`.
Result<std::vector<ZygoteRecord>> read_zygote_records(const Folder& tenant);
Result<> write_zygote_record(const Folder& tenant, const ZygoteRecord& record);
// Returns whether there was one.
Result<bool> erase_zygote_record(const Folder& tenant, const std::string& name);
// Erases what an interrupted write has left.
Result<> erase_zygote_drafts(const Folder& tenant);

}  // namespace brood::state

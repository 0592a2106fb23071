// The state folder's three text files, as docs/state.md describes them. Every later release must
// read what these functions write.
#pragma once

#include <optional>

#include "shim/daemon/state/folder.h"
#include "shim/daemon/state/state_folder.h"

namespace brood::state {

constexpr const char* kFormatFile = "format";
constexpr const char* kUidsFile = ".uids";
constexpr const char* kRecordFile = "record";

Result<> check_format(const Folder& state);
Result<> write_format(const Folder& state);

// Makes the list of spent uids, empty, unless there is one.
Result<> start_uids(const Folder& tenants);
// Returns the lowest uid of `range` that was never given out, once that is on the disk.
Result<uid_t> spend_uid(const Folder& tenants, UidRange range);

struct Record {
  uid_t uid = 0;
  std::optional<Quota> quota;
};
Result<Record> read_record(const Folder& tenant);
Result<> write_record(const Folder& tenant, const Record& record);

}  // namespace brood::state

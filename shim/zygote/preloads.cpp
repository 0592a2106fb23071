#include "shim/zygote/preloads.h"

#include <sys/mman.h>
#include <sys/stat.h>

#include <algorithm>

#include "base/files.h"
#include "base/paths.h"
#include "base/text.h"

namespace brood::zygote {
namespace {

// The mapping is private and its file read-only, so no job can change what another sees.
Result<std::string_view> map_file(const std::string& path) {
  Fd file = TRY(open_file(path, O_RDONLY | O_NONBLOCK));
  struct stat info {};
  TRY(check(fstat(file.get(), &info), "{}", path));
  if (!S_ISREG(info.st_mode)) return fail("{}: not a regular file", path);
  if (info.st_size == 0) return "";
  void* start = mmap(nullptr, info.st_size, PROT_READ, MAP_PRIVATE | MAP_POPULATE, file.get(), 0);
  if (start == MAP_FAILED) return fail_errno("map {}", path);
  return std::string_view(static_cast<const char*>(start), info.st_size);
}

}  // namespace

Result<> Preloads::take(const message::Welcome& welcome) {
  entries_ = welcome.preloads;
  pointers_ = c_strings(entries_);
  optional_ = welcome.optional_entries;
  for (const std::string& path : welcome.data) {
    std::string_view content = TRY(context(map_file(path), "preload-data"));
    auto [file, is_new] = data_.insert_or_assign(name_of(path), content);
    if (is_new) data_names_.insert(data_names_.end() - 1, file->first.c_str());
  }
  return {};
}

bool Preloads::is_optional(size_t entry) const { return std::ranges::count(optional_, entry) != 0; }

const std::string_view* Preloads::find_data(const std::string& name) const {
  auto found = data_.find(name);
  return found == data_.end() ? nullptr : &found->second;
}

}  // namespace brood::zygote

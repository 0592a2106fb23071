// What a zygote was told to preload, and the data files that it has mapped. Jobs inherit it.
#pragma once

#include <map>
#include <string>
#include <string_view>

#include "shim/sandbox/messages.h"

namespace brood::zygote {

class Preloads {
 public:
  // Replaces the entries, and adds to the data: a child zygote keeps its parent's.
  Result<> take(const message::Welcome& welcome);

  const char* const* entries() const { return pointers_.data(); }
  bool is_optional(size_t entry) const;
  const char* const* data_names() const { return data_names_.data(); }
  // Null if no file has this name.
  const std::string_view* find_data(const std::string& name) const;

 private:
  std::vector<std::string> entries_;
  std::vector<char*> pointers_ = {nullptr};
  std::vector<uint64_t> optional_;
  std::map<std::string, std::string_view> data_;
  std::vector<const char*> data_names_ = {nullptr};
};

}  // namespace brood::zygote

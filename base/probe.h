// Questions about the host whose answer turns a protection on or off. Only "it is not there" counts
// as no: a probe that fails for any other reason is an error.
#pragma once

#include <optional>
#include <string>

#include "base/result.h"

namespace brood {

// The value, or nothing if the file that it was to come from does not exist.
template <class T>
Result<std::optional<T>> if_present(Result<T> result) {
  if (result) return std::optional<T>(std::move(*result));
  if (result.error().code == ENOENT || result.error().code == ENOTDIR) return std::nullopt;
  return Failure(std::move(result.error()));
}

Result<bool> is_present(const std::string& path);

// Whether a file is on a file system of the kind `magic`, from <linux/magic.h>.
Result<bool> is_on_filesystem(int file, long magic);
// The same by name. One that does not exist is on none.
Result<bool> is_on_filesystem(const std::string& path, long magic);

}  // namespace brood

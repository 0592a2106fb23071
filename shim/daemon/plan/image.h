// What the daemon reads from the `rootfs` of a description: an unpacked image, or an OCI bundle.
// None of it is trusted, so its paths are resolved as if it were the root.
#pragma once

#include <string>
#include <string_view>
#include <vector>

#include "base/fd.h"

namespace brood::plan {

// The root folder of `path`, which is either that folder or a bundle.
Result<std::string> find_rootfs(const std::string& path);

class Image {
 public:
  static Result<Image> open(const std::string& path);

  // A bundle's process.env, less what only Brood may set.
  const std::vector<std::string>& environment() const { return environment_; }
  bool has(const std::string& path) const;
  // As a shell in the image would.
  Result<std::string> find_program(const std::string& name, std::string_view search_path) const;

 private:
  Fd root_;
  std::vector<std::string> environment_;
};

// A description's `env` starts with Brood's defaults. An image's variables override only those.
std::vector<std::string> with_image_environment(std::vector<std::string> env,
                                                const std::vector<std::string>& image);

}  // namespace brood::plan

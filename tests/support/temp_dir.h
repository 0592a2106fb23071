// A scratch folder that goes away with its owner.
#pragma once

#include <string>
#include <string_view>

namespace brood::test {

class TempDir {
 public:
  TempDir();
  TempDir(const TempDir&) = delete;
  TempDir& operator=(const TempDir&) = delete;
  ~TempDir();

  const std::string& path() const { return path_; }
  std::string path(std::string_view name) const;
  // Writes a file that everyone may read, with the folders above it, and returns its path.
  std::string write(std::string_view name, std::string_view content) const;

 private:
  std::string path_;
};

}  // namespace brood::test

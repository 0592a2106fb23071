#include "tests/support/temp_dir.h"

#include <ftw.h>
#include <sys/stat.h>

#include <cstdio>
#include <cstdlib>

#include "base/files.h"
#include "base/paths.h"
#include "tests/support/expect.h"

namespace brood::test {

TempDir::TempDir() : path_("/tmp/brood-test-XXXXXX") {
  umask(022);
  expect_true(mkdtemp(path_.data()) != nullptr && chmod(path_.c_str(), 0755) == 0, "mkdtemp");
}

TempDir::~TempDir() {
  // A bind mount left in here would lead the walk to files that are not the test's.
  Result<std::string> mounts = read_file("/proc/self/mountinfo");
  if (!mounts || mounts->find(" " + path_) != std::string::npos) return;
  auto erase = [](const char* path, const struct stat*, int, FTW*) { return remove(path); };
  nftw(path_.c_str(), erase, 32, FTW_DEPTH | FTW_PHYS | FTW_MOUNT);
}

std::string TempDir::path(std::string_view name) const { return join_path(path_, name); }

std::string TempDir::write(std::string_view name, std::string_view content) const {
  std::string file = path(name);
  must(make_directories(parent_of(file), 0755));
  must(write_all(must(open_file(file, O_WRONLY | O_CREAT | O_TRUNC, 0644)).get(), content));
  return file;
}

}  // namespace brood::test

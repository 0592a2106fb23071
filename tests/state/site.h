// What the state folder's tests share. Each runs as root in a child with private mounts.
#pragma once

#include <sys/stat.h>

#include <functional>
#include <memory>
#include <string>

#include "base/files.h"
#include "shim/daemon/state/state_folder.h"
#include "tests/support/expect.h"
#include "tests/support/temp_dir.h"

namespace brood::test {

using state::Holder;
using state::StateFolder;
using state::Storage;
using state::TenantUsage;

constexpr uint64_t kMiB = 1 << 20;
constexpr uid_t kFirstUid = 700000;
constexpr uid_t kStranger = 699999;
constexpr state::UidRange kUids{kFirstUid, 1000};
constexpr Quota kSmall{{4 * kMiB}, 100};
constexpr Quota kLarge{{16 * kMiB}, 2048};

// A forked process with a private mount namespace.
class Child {
 public:
  explicit Child(const std::function<void()>& body);
  pid_t pid() const { return pid_; }
  // Fails the test if the body did.
  void join();

 private:
  pid_t pid_;
  Fd failure_;
};

// Runs `body` in a Child, and then checks that no mount or loop device is left.
void isolated(const std::function<void(const TempDir&)>& body);
// Runs `body` as a job would: under `uid`, with no capability, in the folder `files`.
void as_tenant(const Storage& storage, const std::function<void()>& body);

TenantName name(std::string_view text);
Result<std::unique_ptr<StateFolder>> open_state(const TempDir& dir, Holder holder = Holder::kDaemon,
                                                state::UidRange uids = kUids);
TenantUsage usage_of(StateFolder& folder, std::string_view tenant);

// Fails the test if a system call did.
void ok(long returned, const char* file = __builtin_FILE(), int line = __builtin_LINE());
Result<> put(int folder, const std::string& path, std::string_view content);
std::string get(const Storage& storage, const std::string& path);
struct stat stat_at(int folder, const std::string& path);
// The names in a folder, with spaces between them.
std::string names_in(const std::string& path);
// Makes `depth` nested folders, and returns the last.
Fd nest(int folder, int depth);
// Waits until no loop device serves the open image.
void expect_released(int image);

// Every name beneath `path` with its metadata, attributes and a hash of its content.
std::string describe(const std::string& path);
std::string describe(const Storage& storage);

}  // namespace brood::test

#include "tests/state/site.h"

#include <grp.h>
#include <sched.h>
#include <sys/file.h>
#include <sys/mount.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <sys/xattr.h>

#include <csignal>
#include <filesystem>
#include <set>

#include "base/text.h"

namespace brood::test {
namespace {

namespace fs = std::filesystem;

constexpr int kPatienceMs = 120'000;

std::string attributes_of(const std::string& path) {
  std::string names(4096, '\0');
  names.resize(must(check(llistxattr(path.c_str(), names.data(), names.size()), "{}", path)));
  std::set<std::string> attributes;
  for (std::string_view listed : split(names, '\0')) {
    if (listed.empty()) continue;
    std::string key(listed);
    std::string value(4096, '\0');
    value.resize(
        must(check(lgetxattr(path.c_str(), key.c_str(), value.data(), value.size()), "{}", path)));
    attributes.insert(fmt::format("{}={}", key, printable(value)));
  }
  return join(attributes, ",");
}

std::string describe_one(const std::string& path) {
  struct stat info = stat_at(AT_FDCWD, path);
  std::string content;
  if (S_ISLNK(info.st_mode)) content = fs::read_symlink(path);
  if (S_ISREG(info.st_mode)) content = must(read_file(path));
  return fmt::format("{:o} {}:{} links={} time={}.{} [{}] {}", info.st_mode, info.st_uid,
                     info.st_gid, info.st_nlink, info.st_mtim.tv_sec, info.st_mtim.tv_nsec,
                     attributes_of(path), std::hash<std::string>()(content));
}

}  // namespace

Child::Child(const std::function<void()>& body) {
  Pipe failure = must(make_pipe());
  pid_ = must(check(fork(), "fork"));
  if (pid_ != 0) {
    failure_ = std::move(failure.read);
    return;
  }
  try {
    ok(prctl(PR_SET_PDEATHSIG, SIGKILL));
    ok(unshare(CLONE_NEWNS));
    ok(mount(nullptr, "/", nullptr, MS_REC | MS_PRIVATE, nullptr));
    body();
  } catch (const std::exception& error) {
    _exit(write_all(failure.write.get(), error.what()) ? 1 : 2);
  }
  _exit(0);
}

void Child::join() {
  std::string failure = must(read_all(failure_.get()));
  int status = 0;
  ok(waitpid(pid_, &status, 0));
  if (!failure.empty()) throw std::runtime_error(failure);
  expect_equal(status, 0);
}

void isolated(const std::function<void(const TempDir&)>& body) {
  if (geteuid() != 0) cr_skip_test("needs root");
  TempDir dir;
  Child([&] {
    body(dir);
    std::string mounts = must(read_file("/proc/self/mountinfo"));
    expect_true(mounts.find(dir.path()) == std::string::npos, "no mount is left");
  }).join();
  for (const fs::path& path : fs::recursive_directory_iterator(dir.path())) {
    if (path.filename() == "image") expect_released(must(open_file(path, O_RDONLY)).get());
  }
}

void as_tenant(const Storage& storage, const std::function<void()>& body) {
  Child([&] {
    ok(fchdir(storage.files.get()));
    ok(setgroups(0, nullptr));
    ok(setgid(storage.uid));
    ok(setuid(storage.uid));
    body();
  }).join();
}

TenantName name(std::string_view text) { return must(TenantName::parse(text)); }

Result<std::unique_ptr<StateFolder>> open_state(const TempDir& dir, Holder holder,
                                                state::UidRange uids) {
  return StateFolder::open(dir.path("state"), holder, uids);
}

TenantUsage usage_of(StateFolder& folder, std::string_view tenant) {
  for (const TenantUsage& usage : must(folder.list_tenants())) {
    if (usage.name.str() == tenant) return usage;
  }
  fail_test(__FILE__, __LINE__, fmt::format("{} is not listed", tenant));
}

void ok(long returned, const char* file, int line) {
  if (returned < 0) fail_test(file, line, errno_text(errno));
}

Result<> put(int folder, const std::string& path, std::string_view content) {
  Fd file = TRY(open_at(folder, path, O_WRONLY | O_CREAT | O_TRUNC, 0644));
  return write_all(file.get(), content);
}

std::string get(const Storage& storage, const std::string& path) {
  return must(read_file_at(storage.files.get(), path));
}

struct stat stat_at(int folder, const std::string& path) {
  struct stat info {};
  must(check(fstatat(folder, path.c_str(), &info, AT_SYMLINK_NOFOLLOW), "{}", path));
  return info;
}

std::string names_in(const std::string& path) {
  return join(must(list_directory(AT_FDCWD, path)), " ");
}

Fd nest(int folder, int depth) {
  Fd at = must(duplicate(folder));
  for (int level = 0; level < depth; ++level) {
    ok(mkdirat(at.get(), "deep", 0700));
    at = must(open_at(at.get(), "deep", O_PATH));
  }
  return at;
}

// A loop device of Brood's holds its image's lock.
void expect_released(int image) {
  for (int waited = 0; flock(image, LOCK_EX | LOCK_NB) < 0; ++waited) {
    expect_true(waited < kPatienceMs, "the loop device goes away");
    usleep(1000);
  }
  ok(flock(image, LOCK_UN));
}

std::string describe(const std::string& path) {
  std::set<std::string> lines = {describe_one(path)};
  for (const fs::path& entry : fs::recursive_directory_iterator(path)) {
    lines.insert(fmt::format("{} {}", entry.string().substr(path.size()), describe_one(entry)));
  }
  return join(lines, "\n");
}

std::string describe(const Storage& storage) {
  return describe(fmt::format("/proc/self/fd/{}/.", storage.files.get()));
}

}  // namespace brood::test

#include "shim/daemon/plan/installed_cache.h"

#include <ftw.h>
#include <sys/file.h>
#include <sys/stat.h>

#include <map>
#include <mutex>

#include "base/files.h"
#include "base/paths.h"
#include "base/process.h"
#include "base/text.h"
#include "shim/daemon/plan/installed_data.h"
#include "shim/daemon/plan/packages.h"

namespace brood::plan {
namespace {

// The cache has one *edition* for each state of the packages: a folder with the stock settings in
// `etc`, and a list of folders in `var`. Each process that uses an edition holds a shared lock on
// it. The cache itself is locked while anyone opens, adds or removes one.

Result<Fd> lock_folder(const std::string& path, int operation) {
  Fd folder = TRY(open_file(path, O_RDONLY | O_DIRECTORY | O_NOFOLLOW));
  TRY(check(TEMP_FAILURE_RETRY(flock(folder.get(), operation)), "lock {}", path));
  return folder;
}

Result<> remove_edition(const std::string& path) {
  auto remove_one = [](const char* each, const struct stat*, int, FTW*) { return remove(each); };
  TRY(check(nftw(path.c_str(), remove_one, 8, FTW_DEPTH | FTW_PHYS), "remove {}", path));
  return {};
}

Result<> add_edition(const std::string& cache, const std::string& edition) {
  std::string draft = join_path(cache, "draft");
  if (access(draft.c_str(), F_OK) == 0) TRY(remove_edition(draft));
  for (const std::string& name : TRY(list_directory(AT_FDCWD, cache))) {
    std::string old = join_path(cache, name);
    if (!name.starts_with("packages-") || !lock_folder(old, LOCK_EX | LOCK_NB)) continue;
    // By another name, so that a crash leaves no half of an edition.
    TRY(check(rename(old.c_str(), draft.c_str()), "rename {}", old));
    TRY(remove_edition(draft));
  }
  std::string folders = join(TRY(gather_installed_data(join_path(draft, "etc"))), "\n");
  Fd list = TRY(open_file(join_path(draft, "var"), O_WRONLY | O_CREAT | O_EXCL, 0600));
  TRY(context(write_all(list.get(), folders), "{}", draft));
  TRY(check(rename(draft.c_str(), edition.c_str()), "rename {}", draft));
  return {};
}

// Whoever can write there chooses what jobs see, so it must be this user's alone.
Result<Fd> lock_own_cache(const std::string& cache) {
  TRY(make_directories(cache, 0700));
  Fd folder = TRY(open_file(cache, O_RDONLY | O_DIRECTORY | O_NOFOLLOW));
  struct stat info {};
  TRY(check(fstat(folder.get(), &info), "{}", cache));
  if (info.st_uid != geteuid() || (info.st_mode & (S_IWGRP | S_IWOTH)) != 0) {
    return fail("another user can write to {}", cache);
  }
  TRY(check(TEMP_FAILURE_RETRY(flock(folder.get(), LOCK_EX)), "lock {}", cache));
  return folder;
}

Result<InstalledData> open_edition(const std::string& cache, const std::string& name) {
  static std::mutex mutex;
  static std::map<std::string, Fd> in_use;
  std::lock_guard guard(mutex);

  Fd whole_cache = TRY(lock_own_cache(cache));
  std::string edition = join_path(cache, name);
  if (access(edition.c_str(), F_OK) != 0) TRY(add_edition(cache, edition));
  Fd held = TRY(lock_folder(edition, LOCK_SH));
  std::string list = TRY(read_file_at(held.get(), "var"));
  in_use[edition] = std::move(held);

  InstalledData data{.stock_settings = join_path(edition, "etc")};
  for (std::string_view folder : split(list, '\n')) {
    if (!folder.empty() && TRY(is_all_public(std::string(folder))))
      data.folders.emplace_back(folder);
  }
  return data;
}

// Best first. A home folder will not do, since other hosts may share it.
std::vector<std::string> cache_folders() {
  std::vector<std::string> folders = {"/run/brood-cache"};
  const char* users_own = getenv("XDG_RUNTIME_DIR");
  struct stat info {};
  // Under sudo, it may still name the caller's.
  if (users_own != nullptr && stat(users_own, &info) == 0 && info.st_uid == geteuid()) {
    folders.push_back(join_path(users_own, "brood-cache"));
  }
  folders.push_back(fmt::format("/tmp/brood-cache-{}", uid_outside()));
  return folders;
}

}  // namespace

Result<InstalledData> find_installed_data() {
  struct stat status {};
  if (stat(kPackageStatus, &status) != 0) return InstalledData{.lack = "the host has no dpkg"};
  // Nothing is flushed to disk, which can take a busy host a minute. So no edition outlives a boot.
  std::string boot = read_file("/proc/sys/kernel/random/boot_id").value_or("");
  std::string name = fmt::format("packages-{}-{:.8}-{}-{}.{}", BROOD_VERSION, boot, status.st_size,
                                 status.st_mtim.tv_sec, status.st_mtim.tv_nsec);
  std::vector<std::string> causes;
  for (const std::string& cache : cache_folders()) {
    Result<InstalledData> data = open_edition(cache, name);
    // A full or read-only disk is no reason to stop every job. A passing shortage stops only one.
    int code = data ? 0 : data.error().code;
    if (data || code == EMFILE || code == ENFILE || code == ENOMEM) return data;
    causes.push_back(data.error().message);
  }
  return InstalledData{.lack = join(causes, "; ")};
}

}  // namespace brood::plan

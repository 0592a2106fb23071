#include "shim/zygote/home.h"

#include <sys/mount.h>
#include <sys/stat.h>

#include <climits>

#include "base/files.h"
#include "base/paths.h"
#include "shim/sandbox/mounts.h"
#include "shim/sandbox/root.h"

namespace brood::zygote {
namespace {

using sandbox::kZygoteHome;

std::string path_of(const Fd& fd) { return fmt::format("/proc/self/fd/{}", fd.get()); }

Result<> mount_tmpfs(const std::string& at, const std::string& options) {
  TRY(check(mount("home", at.c_str(), "tmpfs", MS_NOSUID | MS_NODEV, options.c_str()), "mount {}",
            at));
  return {};
}

Result<> mount_home(uid_t owner) {
  return mount_tmpfs(kZygoteHome, fmt::format("mode=0700,uid={0},gid={0}", owner));
}

std::string link_target(int folder, const std::string& name) {
  char target[PATH_MAX];
  ssize_t size = readlinkat(folder, name.c_str(), target, sizeof target);
  return {target, static_cast<size_t>(std::max<ssize_t>(size, 0))};
}

// A plain bind goes on following the host's mounts, as the rest of this namespace does.
Result<> show_again(const Fd& covered, const std::string& name, const std::string& path) {
  struct stat info {};
  if (fstatat(covered.get(), name.c_str(), &info, AT_SYMLINK_NOFOLLOW) != 0) return {};
  if (S_ISLNK(info.st_mode)) {
    TRY(check(symlink(link_target(covered.get(), name).c_str(), path.c_str()), "make {}", path));
    return {};
  }
  TRY(check(S_ISDIR(info.st_mode) ? mkdir(path.c_str(), 0) : mknod(path.c_str(), S_IFREG, 0),
            "make {}", path));
  std::string source = join_path(path_of(covered), name);
  TRY(check(mount(source.c_str(), path.c_str(), nullptr, MS_BIND | MS_REC, nullptr), "bind {}",
            path));
  return {};
}

bool is_cache(std::string_view path) { return path.starts_with("./.cache/"); }

}  // namespace

// A mount point would be left behind on the host. So the folder above is covered with a new one,
// which shows all that it held.
Result<> make_home(uid_t owner) {
  std::string above = parent_of(kZygoteHome);
  Fd covered = TRY(open_file(above, O_RDONLY | O_DIRECTORY));
  std::vector<std::string> names = TRY(list_directory(covered.get(), "."));
  std::erase(names, name_of(kZygoteHome));
  TRY(mount_tmpfs(above, "mode=0755"));
  for (const std::string& name : names) TRY(show_again(covered, name, join_path(above, name)));
  TRY(check(mkdir(kZygoteHome, 0), "make {}", kZygoteHome));
  return mount_home(owner);
}

Result<> copy_home() {
  HomeContents parents = HomeContents::read(kZygoteHome, HomeContents::kWhole);
  TRY(sandbox::unshare_mounts());
  TRY(mount_home(geteuid()));
  parents.write_to(kZygoteHome);
  return {};
}

Result<> leave_home() {
  TRY(sandbox::unshare_mounts());
  TRY(check(umount2(parent_of(kZygoteHome).c_str(), MNT_DETACH), "leave the zygote's home"));
  return {};
}

HomeContents HomeContents::read(const std::string& home, Part part) {
  HomeContents contents;
  contents.part_ = part;
  struct stat info {};
  Result<Fd> folder = open_file(home, O_RDONLY | O_DIRECTORY);
  if (folder && fstat(folder->get(), &info) == 0) {
    contents.add_folder(folder->get(), ".", info.st_dev);
  }
  return contents;
}

void HomeContents::add_folder(int home, const std::string& folder, dev_t device) {
  for (const std::string& name :
       list_directory(home, folder).value_or(std::vector<std::string>())) {
    Entry entry{.path = fmt::format("{}/{}", folder, name)};
    struct stat info {};
    if (fstatat(home, entry.path.c_str(), &info, AT_SYMLINK_NOFOLLOW) != 0) continue;
    bool is_file = S_ISREG(info.st_mode) || S_ISLNK(info.st_mode);
    bool is_wanted =
        S_ISDIR(info.st_mode) || (is_file && (part_ == kWhole || !is_cache(entry.path)));
    if (!is_wanted || info.st_dev != device) continue;
    size_t size = is_file ? info.st_size : 0;
    if (part_ == kForJobs && (entries_.size() == kMostEntries || bytes_ + size > kMostBytes)) {
      if (left_out_.empty() && !is_cache(entry.path)) left_out_ = entry.path.substr(2);
      continue;
    }
    bytes_ += size;
    entry.mode = info.st_mode;
    if (S_ISLNK(info.st_mode)) entry.content = link_target(home, entry.path);
    if (S_ISREG(info.st_mode))
      entry.content = read_file_at(home, entry.path, size + 1).value_or("");
    entries_.push_back(entry);
    if (!is_file) add_folder(home, entry.path, device);
  }
}

void HomeContents::write_to(const std::string& folder) const {
  std::string not_ours = "-";  // a bind of the job's has the name of this folder
  for (const Entry& entry : entries_) {
    if (entry.path.starts_with(not_ours)) continue;
    std::string path = join_path(folder, entry.path);
    mode_t permissions = entry.mode & ACCESSPERMS;
    if (S_ISDIR(entry.mode)) {
      if (mkdir(path.c_str(), permissions | S_IRWXU) != 0) not_ours = entry.path + "/";
    } else if (S_ISLNK(entry.mode)) {
      std::ignore = symlink(entry.content.c_str(), path.c_str());
    } else if (Result<Fd> file = open_file(path, O_WRONLY | O_CREAT | O_EXCL, permissions)) {
      if (!write_all(file->get(), entry.content)) unlink(path.c_str());
    }
  }
}

}  // namespace brood::zygote

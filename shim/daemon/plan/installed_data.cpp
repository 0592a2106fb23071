#include "shim/daemon/plan/installed_data.h"

#include <dirent.h>
#include <sys/stat.h>

#include <algorithm>
#include <functional>
#include <memory>

#include "base/files.h"
#include "base/paths.h"
#include "base/text.h"
#include "shim/daemon/plan/packages.h"

namespace brood::plan {
namespace {

constexpr size_t kLargestSetting = 4 << 20;

// Gets a path and its DT_* type, and says whether to go into it. No link is followed.
using Visitor = std::function<Result<bool>(const std::string&, unsigned char)>;

// A running host has files that vanish, and files that are closed to a rootless daemon.
bool is_out_of_reach(const Error& error) {
  return error.code == ENOENT || error.code == EACCES || error.code == ELOOP ||
         error.code == ENOTDIR;
}

Result<> visit_tree(const std::string& folder, const Visitor& visit) {
  Result<Fd> opened = open_file(folder, O_RDONLY | O_DIRECTORY | O_NOFOLLOW);
  if (!opened && is_out_of_reach(opened.error())) return {};
  std::unique_ptr<DIR, int (*)(DIR*)> listing(fdopendir(TRY(std::move(opened)).release()),
                                              closedir);
  if (!listing) return fail_errno("list {}", folder);
  while (const dirent* entry = readdir(listing.get())) {
    std::string_view name = entry->d_name;
    if (name == "." || name == "..") continue;
    std::string path = fmt::format("{}/{}", folder, name);
    unsigned char type = entry->d_type;
    struct stat info {};
    if (type == DT_UNKNOWN && lstat(path.c_str(), &info) == 0) type = IFTODT(info.st_mode);
    if (TRY(visit(path, type)) && type == DT_DIR) TRY(visit_tree(path, visit));
  }
  return {};
}

bool everyone_may_read(const struct stat& info) {
  mode_t needed = S_ISDIR(info.st_mode) ? S_IROTH | S_IXOTH : S_IROTH;
  return (info.st_mode & needed) == needed;
}

// No package ships these: install scripts write them, from what is installed and from the locale.
bool is_compiled(std::string_view path) {
  return is_within(path, "/etc/xml") || path == "/etc/papersize";
}

class StockCopier {
 public:
  StockCopier(const PackagedSettings& packages, std::string folder)
      : packages_(packages), folder_(std::move(folder)) {}

  Result<> copy_all() {
    std::vector<std::string> links;
    TRY(visit_tree("/etc", [&](const std::string& path, unsigned char type) -> Result<bool> {
      if (type == DT_LNK) links.push_back(path);
      bool is_setting = type == DT_REG && (packages_.lists(path) || is_compiled(path));
      if (!is_setting && type != DT_DIR) return false;
      struct stat info {};
      if (lstat(path.c_str(), &info) != 0 || !everyone_may_read(info)) return false;
      if (is_setting && size_t(info.st_size) <= kLargestSetting) TRY(copy_file(path, info));
      return true;
    }));
    for (const std::string& path : links) TRY(copy_link(path));
    return {};
  }

 private:
  std::string copy_of(const std::string& path) const { return folder_ + path.substr(4); }
  bool has(const std::string& path) const {
    return is_within(path, "/etc") && access(copy_of(path).c_str(), F_OK) == 0;
  }

  Result<> copy_file(const std::string& path, const struct stat& info) const {
    Result<Fd> file = open_file(path, O_RDONLY | O_NOFOLLOW | O_NONBLOCK);
    if (!file && is_out_of_reach(file.error())) return {};
    std::string content = TRY(read_all(TRY(std::move(file)).get()));
    if (!packages_.is_stock(path, content) && !is_compiled(path)) return {};
    TRY(make_directories(parent_of(copy_of(path)), 0755));
    Fd copy = TRY(open_file(copy_of(path), O_WRONLY | O_CREAT | O_EXCL, 0600));
    TRY(context(write_all(copy.get(), content), "{}", copy_of(path)));
    TRY(check(fchmod(copy.get(), (info.st_mode & S_IXOTH) != 0 ? 0755 : 0644), "{}", path));
    return {};
  }

  // Only one that leads to something public, in the settings of a program that has stock ones.
  Result<> copy_link(const std::string& path) const {
    bool is_topmost = parent_of(path) == "/etc";
    if (!is_topmost && !has(path.substr(0, path.find('/', 5)))) return {};
    Result<std::string> real = real_path(path);
    if (!real || !(has(*real) || (!is_topmost && is_within(*real, "/usr")))) return {};
    TRY(make_directories(parent_of(copy_of(path)), 0755));
    TRY(check(symlink(real->c_str(), copy_of(path).c_str()), "make {}", copy_of(path)));
    return {};
  }

  const PackagedSettings& packages_;
  std::string folder_;
};

Result<bool> is_linked_from_usr(const std::string& folder) {
  bool found = false;
  for (const char* programs : {"/usr/share/", "/usr/lib/"}) {
    TRY(visit_tree(programs + name_of(folder), [&](const std::string& path, unsigned char type) {
      found = found || (type == DT_LNK && is_within(real_path(path).value_or("/"), folder));
      return Result<bool>(!found);
    }));
  }
  return found;
}

Result<std::vector<std::string>> find_program_folders() {
  std::vector<std::string> folders;
  for (const char* top : {"/var/lib", "/var/cache"}) {
    TRY(visit_tree(top, [&](const std::string& path, unsigned char type) -> Result<bool> {
      if (type == DT_DIR && TRY(is_linked_from_usr(path))) {
        folders.push_back(path);
      }
      return false;
    }));
  }
  std::ranges::sort(folders);
  return folders;
}

}  // namespace

// A service's state gives itself away by its owner or its mode.
Result<bool> is_all_public(const std::string& folder) {
  struct stat programs {};  // whose owner is root, by whichever uid a user namespace shows that
  TRY(check(stat("/usr", &programs), "/usr"));
  auto is_public = [&](const std::string& path) {
    struct stat info {};
    return lstat(path.c_str(), &info) == 0 && info.st_uid == programs.st_uid &&
           everyone_may_read(info) &&
           (S_ISREG(info.st_mode) || S_ISDIR(info.st_mode) || S_ISLNK(info.st_mode));
  };
  bool so_far = is_public(folder);
  TRY(visit_tree(folder, [&](const std::string& path, unsigned char) -> Result<bool> {
    so_far = so_far && is_public(path);
    return so_far;
  }));
  return so_far;
}

Result<std::vector<std::string>> gather_installed_data(const std::string& folder) {
  PackagedSettings packages = TRY(PackagedSettings::read());
  TRY(make_directories(folder, 0755));
  TRY(StockCopier(packages, folder).copy_all());
  return find_program_folders();
}

}  // namespace brood::plan

#include "base/paths.h"

#include <sys/stat.h>
#include <unistd.h>

#include <climits>
#include <cstdlib>

#include "base/text.h"

namespace brood {

std::string parent_of(std::string_view path) {
  size_t slash = path.rfind('/');
  if (slash == std::string_view::npos) return ".";
  return std::string(path.substr(0, slash == 0 ? 1 : slash));
}

std::string name_of(std::string_view path) { return std::string(path.substr(path.rfind('/') + 1)); }

std::string join_path(std::string_view base, std::string_view path) {
  std::string whole = path.starts_with('/') ? std::string(path) : fmt::format("{}/{}", base, path);
  std::string clean;
  for (std::string_view part : split(whole, '/')) {
    if (!part.empty() && part != ".") clean.append("/").append(part);
  }
  if (whole.starts_with('/')) return clean.empty() ? "/" : clean;
  return clean.empty() ? "." : clean.substr(1);
}

bool is_within(std::string_view path, std::string_view folder) {
  if (folder == "/" || path == folder) return true;
  return path.starts_with(folder) && path[folder.size()] == '/';
}

Result<std::string> real_path(const std::string& path) {
  char resolved[PATH_MAX];
  if (realpath(path.c_str(), resolved) == nullptr) return fail_errno("{}", path);
  return resolved;
}

Result<std::string> current_directory() {
  char path[PATH_MAX];
  if (getcwd(path, sizeof path) == nullptr) return fail_errno("find the current folder");
  return path;
}

Result<std::string> find_program(const std::string& name, std::string_view search_path) {
  if (name.find('/') != std::string::npos) return name;
  for (std::string_view folder : split(search_path, ':')) {
    std::string path = join_path(folder.empty() ? "." : folder, name);
    struct stat info {};
    if (stat(path.c_str(), &info) == 0 && S_ISREG(info.st_mode) && (info.st_mode & 0111) != 0) {
      return path;
    }
  }
  return Failure(Error{fmt::format("{}: not found in PATH", name), ENOENT});
}

Result<std::string> install_prefix() {
  std::string folder = parent_of(TRY(real_path("/proc/self/exe")));
  return parent_of(folder.ends_with("/libexec/brood") ? parent_of(folder) : folder);
}

Result<std::string> helper_path(std::string_view name) {
  return join_path(TRY(install_prefix()), fmt::format("libexec/brood/{}", name));
}

}  // namespace brood

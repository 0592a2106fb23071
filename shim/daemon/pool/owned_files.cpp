#include "shim/daemon/pool/owned_files.h"

#include <sys/stat.h>

#include <algorithm>

#include "base/files.h"
#include "base/paths.h"
#include "base/text.h"
#include "shim/daemon/pool/zygote_image.h"

namespace brood::pool {
namespace {

bool exists(const std::string& path) { return access(path.c_str(), F_OK) == 0; }

bool has_standard_library(const std::string& prefix) {
  std::string lib = join_path(prefix, "lib");
  return std::ranges::any_of(list_directory(AT_FDCWD, lib).value_or(std::vector<std::string>()),
                             [&lib](const std::string& name) {
                               return name.starts_with("python3") &&
                                      exists(fmt::format("{}/{}/os.py", lib, name));
                             });
}

bool is_operators(const std::string& path) {
  struct stat info {};
  return lstat(path.c_str(), &info) == 0 && (info.st_uid == 0 || info.st_uid == geteuid()) &&
         (S_ISLNK(info.st_mode) || (info.st_mode & S_IWOTH) == 0);
}

// The interpreter's virtual environment and its installation. A tenant may have made the first, and
// then has no say in what else is shown.
std::vector<std::string> folders_of_python(const std::string& program) {
  std::string prefix = parent_of(parent_of(program));
  std::string settings = join_path(prefix, "pyvenv.cfg");
  std::vector<std::string> folders;
  if (exists(settings) || has_standard_library(prefix)) folders.push_back(prefix);

  std::vector<std::string> bases;
  if (is_operators(prefix) && is_operators(parent_of(program)) && is_operators(program)) {
    bases.push_back(parent_of(parent_of(real_path(program).value_or(program))));
  }
  if (Result<Fd> file = open_file(settings, O_RDONLY | O_NONBLOCK | O_NOFOLLOW);
      file && is_operators(prefix) && is_operators(settings)) {
    for (std::string text = read_all(file->get(), 1 << 16).value_or("");
         std::string_view line : split(text, '\n')) {
      if (line.starts_with("home = /")) bases.push_back(parent_of(trim(line.substr(7))));
    }
  }
  std::ranges::copy_if(bases, std::back_inserter(folders), has_standard_library);
  std::erase_if(folders, [](const std::string& folder) {
    return real_path(folder).value_or("/") == "/" || folder.find("/..") != std::string::npos;
  });
  return folders;
}

}  // namespace

bool is_owners_file(const ZygoteConfig& config, const std::string& entry) {
  return config.is_added || (config.owner && is_within(entry, sandbox::kStoragePath));
}

Result<> choose_host_files(const ZygoteConfig& config, ZygoteCommand& command) {
  std::vector<std::string>& files = command.host_files;
  command.welcome.needed_paths.clear();  // it has no way to read what its uid cannot
  if (!runs_in_image(config)) {
    for (const auto* entries : {&config.preloads, &config.data}) {
      for (const Preload& preload : *entries) files.push_back(preload.entry);
    }
  }
  std::erase_if(files, [&](const std::string& path) {
    return !path.starts_with('/') || is_owners_file(config, path) || !exists(path);
  });
  if (!config.parent.empty()) return {};  // which has loaded the rest

  std::string prefix = TRY(install_prefix());
  for (const char* own : {"libexec/brood", "lib/libbrood-zygote.so.1"}) {
    files.push_back(join_path(prefix, own));
  }
  if (runs_in_image(config)) return {};
  files.push_back(command.exec.program);
  if (config.kind == ZygoteKind::kPython) {
    std::ranges::copy(folders_of_python(command.exec.program), std::back_inserter(files));
  }
  return {};
}

}  // namespace brood::pool

#include "shim/daemon/pool/owned_files.h"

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

// The interpreter's virtual environment and its installation. A tenant may have made the first, so
// where it points is shown only if that is an installation of Python.
std::vector<std::string> folders_of_python(const std::string& program) {
  std::string prefix = parent_of(parent_of(program));
  std::vector<std::string> bases = {prefix,
                                    parent_of(parent_of(real_path(program).value_or(program)))};
  std::vector<std::string> folders;
  if (Result<Fd> file = open_file(join_path(prefix, "pyvenv.cfg"), O_RDONLY | O_NONBLOCK)) {
    folders.push_back(prefix);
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

#include "shim/daemon/plan/image.h"

#include <sys/stat.h>

#include <nlohmann/json.hpp>

#include "base/files.h"
#include "base/json.h"
#include "base/paths.h"
#include "base/text.h"
#include "policy/description.h"
#include "shim/sandbox/mounts.h"

namespace brood::plan {
namespace {

std::string config_of(const std::string& path) { return join_path(path, "config.json"); }

// Null for a plain folder.
Result<Json> read_bundle(const std::string& path) {
  TRY(open_file(path, O_PATH | O_DIRECTORY));
  // This may be an exported image's own /config.json, and so a pipe, or a link to anywhere.
  struct stat info {};
  if (lstat(config_of(path).c_str(), &info) != 0 || !S_ISREG(info.st_mode)) return Json();
  Json config = TRY(read_json_file(config_of(path)));
  return config.contains("ociVersion") ? config : Json();
}

Result<std::string> root_of(const std::string& path, const Json& bundle) {
  if (bundle.is_null()) return path;
  Json::json_pointer field("/root/path");
  if (!bundle.contains(field) || !bundle[field].is_string()) {
    return fail("{}: root.path is missing", config_of(path));
  }
  std::string root = join_path(path, bundle[field].get<std::string>());
  TRY(open_file(root, O_PATH | O_DIRECTORY));
  // Or an exported image could pose as a bundle, and have the host's root for its own.
  if (!is_within(TRY(real_path(root)), TRY(real_path(path)))) {
    return fail("{}: root.path leads out of the bundle; if that is meant, name {} itself",
                config_of(path), printable(root));
  }
  return root;
}

Result<std::vector<std::string>> environment_of(const std::string& path, const Json& bundle) {
  std::vector<std::string> env;
  Json::json_pointer field("/process/env");
  if (!bundle.contains(field) || bundle[field].is_null()) return env;
  if (!bundle[field].is_array()) return fail("{}: process.env must be an array", config_of(path));
  for (const Json& entry : bundle[field]) {
    std::string text = entry.is_string() ? entry.get<std::string>() : "";
    size_t equals = text.find('=');
    if (equals == 0 || equals == std::string::npos || text.find('\0') != std::string::npos) {
      return fail("{}: process.env: expected KEY=VALUE, not {}", config_of(path),
                  printable(json_text(entry)));
    }
    // The image's HOME belongs to the image's user, and a job's must be writable.
    if (!text.starts_with("HOME=") && !text.starts_with("BROOD_")) env.push_back(text);
  }
  return env;
}

}  // namespace

Result<std::string> find_rootfs(const std::string& path) {
  Json bundle = TRY(context(read_bundle(path), "rootfs"));
  return context(root_of(path, bundle), "rootfs");
}

Result<Image> Image::open(const std::string& path) {
  Json bundle = TRY(context(read_bundle(path), "rootfs"));
  std::string root = TRY(context(root_of(path, bundle), "rootfs"));
  Image image;
  image.root_ = TRY(context(open_file(root, O_PATH | O_DIRECTORY), "rootfs"));
  image.environment_ = TRY(context(environment_of(path, bundle), "rootfs"));
  return image;
}

bool Image::has(const std::string& path) const {
  return sandbox::open_in_root(root_.get(), path, O_PATH).has_value();
}

Result<std::string> Image::find_program(const std::string& name,
                                        std::string_view search_path) const {
  bool is_path = name.starts_with('/');
  for (std::string_view folder : split(is_path ? "/" : search_path, ':')) {
    std::string path = join_path(join_path("/", folder), name);
    Result<Fd> file = sandbox::open_in_root(root_.get(), path, O_PATH);
    struct stat info {};
    if (file && fstat(file->get(), &info) == 0 && S_ISREG(info.st_mode) &&
        (info.st_mode & 0111) != 0) {
      return path;
    }
  }
  return fail("the image has no program {}{}", name, is_path ? "" : " in its PATH");
}

std::vector<std::string> with_image_environment(std::vector<std::string> env,
                                                const std::vector<std::string>& image) {
  if (image.empty()) return env;
  auto defaults = static_cast<ptrdiff_t>(std::min(default_description().env.size(), env.size()));
  env.insert(env.begin() + defaults, image.begin(), image.end());
  return env;
}

}  // namespace brood::plan

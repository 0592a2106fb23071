#include "shim/daemon/pool/zygote_image.h"

#include "base/paths.h"
#include "policy/authorize.h"
#include "shim/daemon/plan/image.h"
#include "shim/daemon/plan/root_plan.h"
#include "shim/daemon/pool/owned_files.h"

namespace brood::pool {
namespace {

std::string value_of(const std::vector<std::string>& env, const std::string& name) {
  for (const std::string& entry : env) {
    if (entry.starts_with(name + "=")) return entry.substr(name.size() + 1);
  }
  return "";
}

bool is_on_host(const std::string& path) {
  return path.starts_with('/') && access(path.c_str(), F_OK) == 0;
}

Result<> find_program(const ZygoteConfig& config, const plan::Image& image,
                      ZygoteCommand& command) {
  message::Exec& exec = command.exec;
  const std::string& name = config.command[0];
  // The host's interpreter would be lost without its library, but a program may stand alone.
  if (config.kind == ZygoteKind::kProgram && is_on_host(name) && !image.has(name)) {
    command.host_files.push_back(name);
    return {};
  }
  exec.program = TRY(image.find_program(name, value_of(exec.env, "PATH")));
  exec.argv[0] = command.welcome.command[0] = command.welcome.needed_paths.back() = exec.program;
  return {};
}

}  // namespace

bool runs_in_image(const ZygoteConfig& config) {
  return config.options.rootfs && config.kind != ZygoteKind::kExec;
}

Result<> move_into_image(const ZygoteConfig& config, ZygoteCommand& command) {
  plan::Image image = TRY(plan::Image::open(*config.options.rootfs));
  std::string prefix = TRY(install_prefix());
  message::Exec& exec = command.exec;
  Description description = allowance(config, nullptr);

  std::vector<std::string> env = plan::with_image_environment(description.env, image.environment());
  env.push_back("HOME=" + value_of(exec.env, "HOME"));
  if (config.kind == ZygoteKind::kProgram) {
    // A program that was built for the image cannot know where this host keeps the library.
    std::string folders = value_of(effective_env(env), "LD_LIBRARY_PATH");
    env.push_back(fmt::format("LD_LIBRARY_PATH={}{}{}", folders, folders.empty() ? "" : ":",
                              join_path(prefix, "lib")));
  }
  exec.env = effective_env(env);
  exec.folder = "/";

  if (!config.command.empty()) TRY(find_program(config, image, command));
  std::vector<Preload> files = config.preloads;
  files.insert(files.end(), config.data.begin(), config.data.end());
  for (const Preload& preload : files) {
    if (!is_owners_file(config, preload.entry) && is_on_host(preload.entry) &&
        !image.has(preload.entry)) {
      command.host_files.push_back(preload.entry);
    }
  }

  std::string library = join_path(prefix, "lib/libbrood-zygote.so.1");
  std::vector<std::string> shown = command.host_files;
  shown.insert(shown.end(), {library, join_path(prefix, "libexec/brood")});
  description.network = Network{.kind = Network::kHost};  // like any zygote
  plan::Root root = TRY(plan::plan_root(description, shown, false));
  exec.image = message::Exec::Image{std::move(root.fixed), std::move(root.furnishing), library};
  return {};
}

}  // namespace brood::pool

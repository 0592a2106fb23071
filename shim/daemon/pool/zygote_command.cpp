#include "shim/daemon/pool/zygote_command.h"

#include <cstdlib>

#include "base/base64.h"
#include "base/paths.h"
#include "shim/daemon/pool/owned_files.h"
#include "shim/daemon/pool/zygote_image.h"

namespace brood::pool {
namespace {

Result<std::string> find_operators_program(const std::string& name) {
  const char* search_path = getenv("PATH");
  std::string path = TRY(find_program(name, search_path ? search_path : "/usr/bin:/bin"));
  TRY(check(access(path.c_str(), X_OK), "{}", path));
  return join_path(TRY(current_directory()), path);
}

// Not the host's /tmp, where anyone could leave code for an interpreter to find.
std::string home_of(const ZygoteConfig& config) {
  if (runs_in_image(config) || config.owner) return "/tmp";
  bool has_room = access(parent_of(sandbox::kZygoteHome).c_str(), R_OK | X_OK) == 0;
  return config.kind != ZygoteKind::kExec && has_room ? sandbox::kZygoteHome : "";
}

// That of its jobs, and nothing of the daemon's, but with a home of its own.
std::vector<std::string> environment_of(const ZygoteConfig& config, const std::string& home) {
  std::vector<std::string> env = default_description().env;
  env.push_back("HOME=" + (home.empty() ? "/nonexistent" : home));
  if (!home.empty()) env.push_back("TMPDIR=" + home);
  env.insert(env.end(), config.options.env.begin(), config.options.env.end());
  return effective_env(env);
}

}  // namespace

Result<ZygoteCommand> zygote_command(const ZygoteConfig& config) {
  ZygoteCommand command;
  message::Exec& exec = command.exec;
  message::Welcome& welcome = command.welcome;
  welcome.home = home_of(config);
  exec.makes_home = welcome.home == sandbox::kZygoteHome;
  exec.env = environment_of(config, welcome.home);
  // An owned zygote is in a cgroup that has them.
  if (config.options.cpuset && !config.owner)
    exec.processors = welcome.processors = config.options.cpuset->cpus;
  welcome.leaves_threads = config.leaves_threads;
  welcome.is_owned = config.owner.has_value();
  exec.folder = config.folder;
  welcome.bounding_set = config.options.capabilities.value_or(Capabilities{});
  welcome.bounding_set.bits |= config.for_descendants.bits;
  for (const Preload& file : config.data) welcome.data.push_back(file.entry);
  for (const Preload& preload : config.preloads) {
    if (preload.optional) welcome.optional_entries.push_back(welcome.preloads.size());
    welcome.preloads.push_back(preload.entry);
    if (preload.entry.starts_with('/')) welcome.needed_paths.push_back(preload.entry);
  }

  if (config.command.empty()) {
    exec.argv.push_back(TRY(helper_path(fmt::format("brood-{}", to_string(config.kind)))));
  } else {
    exec.argv = config.command;
    if (!runs_in_image(config)) exec.argv[0] = TRY(find_operators_program(config.command[0]));
    welcome.needed_paths.push_back(exec.argv[0]);
    welcome.command = exec.argv;
  }
  if (config.kind == ZygoteKind::kPython) {
    // -B, or the interpreter would write bytecode into the operator's folders as it starts.
    exec.argv.emplace_back("-B");
    exec.argv.push_back(TRY(helper_path("python_zygote.py")));
  }
  exec.program = exec.argv[0];
  if (runs_in_image(config)) TRY(move_into_image(config, command));
  if (config.owner) TRY(choose_host_files(config, command));
  return command;
}

void ColdCommand::add(const ZygoteConfig& config, const ZygoteCommand& command) {
  if (config.kind == ZygoteKind::kExec) return;
  argv = command.exec.argv;
  auto append = [](auto& to, const auto& from) { to.insert(to.end(), from.begin(), from.end()); };
  for (uint64_t entry : command.welcome.optional_entries) {
    welcome.optional_entries.push_back(welcome.preloads.size() + entry);
  }
  append(welcome.preloads, command.welcome.preloads);
  append(welcome.data, command.welcome.data);
  if (!runs_in_image(config) && !config.owner) {  // which has them, or else is shown them already
    append(paths, command.welcome.needed_paths);
    append(paths, command.welcome.data);
  }
  if (Result<std::string> prefix = install_prefix()) {
    for (const char* own : {"libexec/brood", "lib/libbrood-zygote.so.1"}) {
      paths.push_back(join_path(*prefix, own));
    }
  }
}

void wrap_launch(sandbox::Launch& launch, const Wrapper& wrapper, const ColdCommand& cold) {
  launch.executes = true;
  if (!cold.argv.empty()) {
    wire::Writer writer;
    writer.put(message::ColdStart{cold.welcome, std::exchange(launch.argv, cold.argv)});
    launch.env.push_back(
        fmt::format("{}={}", message::kColdStartVariable, to_base64(writer.bytes)));
  }
  launch.argv.insert(launch.argv.begin(), wrapper.words.begin(), wrapper.words.end());
}

}  // namespace brood::pool

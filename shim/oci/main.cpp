// brood-oci: an OCI runtime with runc's command line. It needs no daemon.
//
// It runs as its caller: root under most engines, an ordinary user under a rootless one. It is not
// set-user-ID, and gains nothing.
//
// It trusts its caller, and so its command line, its environment, the state under --root and all
// of config.json, whose hooks and mounts can do anything. The exceptions are the annotations, which
// some engines copy from the image. It does not trust the image, nor any process in a container,
// nor what a process that it is still setting up asks of it.
//
// Handing containers to the daemon, whose sandboxes are built ahead, would start them sooner. That
// was turned down: an engine expects the runtime to be the container's parent, to pass on its own
// cgroups, namespaces, limits and descriptors, and to work for any user with no service running. So
// each command is a process of its own, which calls the steps in shim/sandbox directly.
#include <sys/stat.h>

#include <csignal>

#include "base/files.h"
#include "base/log.h"
#include "base/paths.h"
#include "base/text.h"
#include "shim/oci/commands.h"
#include "shim/oci/config.h"
#include "shim/sandbox/namespaces.h"
#include "shim/sandbox/own_program.h"

namespace brood::oci {
namespace {

Result<int> refuse_checkpoints(const CommandLine& /*call*/) {
  return fail("checkpoint and restore are not supported");
}

struct Command {
  std::string_view usage;
  std::string_view summary;
  Result<int> (*run)(const CommandLine&);
  bool enters_container = false;
  int failure_code = 1;

  std::string_view name() const { return usage.substr(0, usage.find(' ')); }
};

constexpr Command kCommands[] = {
    {"run [OPTIONS] ID", "Create a container from a bundle, and start it.", run_command, true},
    {"create [OPTIONS] ID", "Create a container from a bundle.", create_command, true},
    {"start ID", "Start a created container's program.", start_command},
    {"exec [OPTIONS] ID [PROGRAM [ARG...]]", "Run another process in a container.", exec_command,
     true, 255},
    {"kill [OPTIONS] ID [SIGNAL]", "Send a signal, by default SIGTERM.", kill_command},
    {"delete [OPTIONS] ID", "Remove a container.", delete_command},
    {"pause ID", "Freeze a container's processes.", pause_command},
    {"resume ID", "Thaw a container's processes.", resume_command},
    {"update [OPTIONS] ID", "Change a container's limits.", update_command},
    {"state ID", "Print a container's state.", state_command},
    {"list [OPTIONS]", "List the containers.", list_command},
    {"ps [OPTIONS] ID [PS_OPTION...]", "List a container's processes.", ps_command},
    {"events [OPTIONS] ID", "Print what a container uses, and its kills for memory.",
     events_command},
    {"spec [OPTIONS]", "Write a config.json to start from.", spec_command},
    {"features", "Print what this runtime supports.", features_command},
    {"checkpoint", "Not supported.", refuse_checkpoints},
    {"restore", "Not supported.", refuse_checkpoints},
};

std::string overview() {
  std::string text = "Runs OCI containers, in place of runc. Each command takes --help.\n";
  for (const Command& command : kCommands) {
    text += fmt::format("\n  {:<12} {}", command.name(), command.summary);
  }
  return text;
}

std::string default_root() {
  const char* folder = getenv("XDG_RUNTIME_DIR");
  return join_path(folder && *folder == '/' && !sandbox::is_host_root() ? folder : "/run",
                   kProgram);
}

Result<const Command*> find_command(const std::string& name) {
  std::vector<std::string_view> names;
  for (const Command& command : kCommands) {
    if (names.emplace_back(command.name()) == name) return &command;
  }
  return fail("unknown command '{}'{}", printable(name), did_you_mean(name, names));
}

Result<CgroupManager> find_manager(std::string_view name) {
  if (name == "cgroupfs") return CgroupManager::kFiles;
  if (name == "systemd") return CgroupManager::kSystemd;
  if (name == "disabled") return CgroupManager::kNone;
  return fail("--cgroup-manager: must be cgroupfs, systemd or disabled");
}

Result<int> dispatch(flags::Arguments argv, int& failure_code) {
  CommandLine call;
  std::string log;
  std::string log_format = "text";
  std::string unused;
  std::string manager = "cgroupfs";
  bool systemd = false;
  bool debug = false;
  bool version = false;
  std::string summary = overview();
  flags::Command top{
      .usage = "[OPTIONS] COMMAND [ARG...]",
      .summary = summary,
      .flags = {flags::text("root", "FOLDER", "where containers are remembered", call.root),
                flags::text("log", "FILE", "where errors and warnings go", log),
                flags::text("log-format", "FORMAT", "text or json", log_format),
                flags::toggle("systemd-cgroup", "have systemd make the cgroup", systemd),
                flags::text("cgroup-manager", "NAME", "cgroupfs, systemd or disabled", manager),
                flags::text("rootless", "WHEN", "accepted for engines; it is detected", unused),
                flags::toggle("debug", "accepted for engines; it adds nothing", debug),
                with_letter('v', flags::toggle("version", "print the version", version))},
      .most_operands = flags::Command::kAnyNumber,
      .program = kProgram};
  Words words = TRY(top.parse(argv.subspan(1)));
  if (version) {
    TRY(write_all(STDOUT_FILENO,
                  fmt::format("{} version {}\nspec: {}\n", kProgram, BROOD_VERSION, kSpecVersion)));
    return 0;
  }
  if (words.empty()) return write_all(STDERR_FILENO, top.help()).map([] { return 1; });
  if (log_format != "text" && log_format != "json")
    return fail("--log-format: must be text or json");
  TRY(log_to(log, log_format == "json" ? LogFormat::kJson : LogFormat::kText));
  call.cgroups = TRY(find_manager(systemd ? "systemd" : manager));

  const Command& command = *TRY(find_command(words[0]));
  failure_code = command.failure_code;
  if (command.enters_container) {
    TRY(sandbox::run_from_read_only_binary(argv.data()));
    umask(022);  // for the container's cgroups, and for its process unless that names another
  }
  // A caller that ignores SIGCHLD would have the kernel throw away the exit codes.
  signal(SIGCHLD, SIG_DFL);
  if (call.root.empty()) call.root = default_root();
  call.usage = command.usage;
  call.summary = command.summary;
  call.arguments = argv.last(words.size() - 1);
  return command.run(call);
}

}  // namespace

}  // namespace brood::oci

int main(int argc, char** argv) {
  brood::occupy_standard_descriptors();
  brood::log_as(brood::oci::kProgram);
  int failure_code = 1;
  brood::Result<int> code = brood::oci::dispatch({argv, static_cast<size_t>(argc)}, failure_code);
  if (!code) brood::log_line(code.error().message);
  return code.value_or(failure_code);
}

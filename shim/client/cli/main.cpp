// brood: the command line.
//
// It runs as its caller and needs no privilege. It decides nothing: the daemon checks each request
// again. It trusts whichever daemon listens on its socket, and hands that daemon its stdio.
//
// With no daemon, building the sandbox right here would save starting a private one. That would be
// a second way to confine a job, and a second one to audit. The daemon is another program so that
// this one can be static, and `brood run` does not wait for the loader.

#include "base/files.h"
#include "base/log.h"
#include "base/paths.h"
#include "base/text.h"
#include "shim/client/cli/commands.h"
#include "shim/protocol/reply.h"

namespace brood::cli {
namespace {

struct Verb {
  std::string_view name;
  std::string_view summary;
  Result<int> (*run)(flags::Arguments);  // null for those that brood-daemon carries out
};

constexpr Verb kVerbs[] = {
    {"run", "run one job in a fresh sandbox", run_command},
    {"serve", "run the daemon", nullptr},
    {"status", "show zygotes, pools, services and tenants", status_command},
    {"ps", "list jobs", ps_command},
    {"kill", "signal a job", kill_command},
    {"reload", "swap in a new config and fresh zygotes", reload_command},
    {"start", "start a service or zygote", start_command},
    {"stop", "stop one", stop_command},
    {"restart", "restart one", restart_command},
    {"getprop", "print properties", getprop_command},
    {"setprop", "set a property", setprop_command},
    {"tenants", "list tenants and their storage", tenants_command},
    {"remove-tenant", "delete a tenant's files", remove_tenant_command},
    {"zygotes", "list the zygotes that a tenant owns", zygotes_command},
    {"add-zygote", "preload a tenant's code in a confined zygote", add_zygote_command},
    {"remove-zygote", "remove such a zygote", remove_zygote_command},
    {"metrics", "print the daemon's metrics for Prometheus", metrics_command},
    {"check", "validate a config", nullptr},
    {"learn", "write the seccomp profile that a job needs", learn_command},
    {"doctor", "say what this host lacks, and how to mend it", nullptr},
};

std::string usage() {
  std::string text = "usage: brood COMMAND [FLAG...]\n\n";
  for (const Verb& verb : kVerbs) text += fmt::format("  {:<15} {}\n", verb.name, verb.summary);
  return text + "\n`brood COMMAND --help` says more.\n";
}

Result<int> print(std::string_view text) {
  TRY(write_all(STDOUT_FILENO, text));
  return 0;
}

// `argv` ends in null.
Result<int> dispatch(std::span<char*> argv) {
  if (argv.size() < 2) {
    log("no command was given");
    TRY(write_all(STDERR_FILENO, usage()));
    return protocol::kExitBroodFailed;
  }
  std::string_view name = argv[1];
  if (name == "--help" || name == "-h" || name == "help") return print(usage());
  if (name == "--version" || name == "version") return print("brood " BROOD_VERSION "\n");

  std::vector<std::string_view> names;
  for (const Verb& verb : kVerbs) {
    names.push_back(verb.name);
    if (verb.name != name) continue;
    if (verb.run != nullptr) return verb.run(argv.subspan(2));
    std::string daemon = TRY(helper_path("brood-daemon"));
    execv(daemon.c_str(), argv.data());
    return fail_errno("start {}", daemon);
  }
  return fail("unknown command '{}'{}; see `brood --help`", printable(name),
              did_you_mean(name, names));
}

}  // namespace
}  // namespace brood::cli

int main(int argc, char** argv) {
  brood::occupy_standard_descriptors();
  brood::Result<int> status = brood::cli::dispatch({argv, argv + argc});
  if (!status) brood::log("{}", status.error().message);
  return status.value_or(brood::protocol::kExitBroodFailed);
}

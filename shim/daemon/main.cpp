// brood-daemon: `brood serve`, `check` and `doctor`, and the private daemon of a lone `brood run`.
//
// It runs as whoever starts it. That is root, or else an ordinary user, for whom it makes a user
// namespace. It trusts its config, its environment, Brood's helpers and the code that zygotes
// preload. It does not trust a client, whom it knows by the socket's credentials alone, nor a job,
// a tenant's files or an image. It loads nobody's code.
//
// Forking jobs right here would save several messages. But each job would then begin with a copy of
// this memory, which holds other tenants' requests, so zygotes do the forking.

#include <span>

#include "base/files.h"
#include "base/flags.h"
#include "base/log.h"
#include "base/paths.h"
#include "base/text.h"
#include "policy/seccomp/seccomp.h"
#include "shim/daemon/daemon.h"
#include "shim/daemon/server/check.h"
#include "shim/host/doctor/doctor.h"
#include "shim/protocol/locations.h"
#include "shim/protocol/reply.h"
#include "shim/sandbox/messages.h"

namespace brood::daemon {
namespace {

using flags::Arguments;

flags::Flag property_flag(Properties& into) {
  return {"prop", "KEY=VALUE", "set a property before the config is read",
          [&into](std::string_view text) -> Result<> {
            size_t equals = text.find('=');
            if (equals == text.npos) return fail("'{}' is not KEY=VALUE", printable(text));
            std::string name(text.substr(0, equals));
            TRY(check_assignment(into, name, text.substr(equals + 1)));
            into[name] = text.substr(equals + 1);
            return {};
          }};
}

// Those of the environment, and then `more`.
Result<host::ProtectionSet> waived_protections(const std::string& more = "") {
  const char* names = getenv(protocol::kUnenforcedVariable);
  return context(host::parse_protections(fmt::format("{},{}", names ? names : "", more)),
                 "--allow-unenforced");
}

Result<> serve_command(Arguments arguments) {
  Settings settings{.state_folder = protocol::default_state_folder(),
                    .socket_path = protocol::named_socket().value_or(protocol::default_socket())};
  bool quiet = false;
  std::string waived;
  flags::Command command{
      .usage = "serve [FILE.rc] [FLAG...]",
      .summary =
          "Runs the daemon in the foreground. SIGTERM lets running jobs finish, and stops it.",
      .flags = {flags::text("socket", "PATH", "where to listen", settings.socket_path),
                flags::text("state", "FOLDER", "where tenants' files are kept",
                            settings.state_folder),
                flags::text("metrics-file", "FILE", "keep the metrics there too, for node_exporter",
                            settings.telemetry.metrics_file),
                flags::toggle("no-job-log", "do not log a line for each job", quiet),
                flags::text("allow-unenforced", "NAME,...", protocol::kUnenforcedHelp, waived),
                property_flag(settings.properties),
                {"drain", "DURATION", "how long jobs may run on after SIGTERM (10s)",
                 [&](std::string_view text) {
                   return parse_duration(text).map(
                       [&](Duration time) { settings.drain_time = time; });
                 }}},
      .most_operands = 1};
  std::vector<std::string> files = TRY(command.parse(arguments));
  settings.waived = TRY(waived_protections(waived));
  if (!files.empty()) settings.config_path = files[0];
  settings.telemetry.log_jobs = !quiet;
  return serve(std::move(settings));
}

Result<> check_command(Arguments arguments) {
  Properties properties;
  flags::Command command{.usage = "check FILE.rc [FLAG...]",
                         .summary = "Validates a config without running any of it.",
                         .flags = {property_flag(properties)},
                         .fewest_operands = 1,
                         .most_operands = 1};
  std::string file = TRY(command.parse(arguments))[0];
  CheckedConfig checked = TRY(load_config(file, properties));
  for (const std::string& warning : checked.config.warnings) log_line(warning);
  return write_all(STDOUT_FILENO, fmt::format("{}: ok\n", printable(file, kWhole)));
}

// For `brood run` alone: one-shot STATE, with the client's connection on descriptor 3.
Result<> one_shot_command(Arguments arguments) {
  if (arguments.size() != 1) return fail("one-shot needs the state folder");
  TRY(check(fcntl(message::kChannelFd, F_SETFD, FD_CLOEXEC), "find the client"));
  host::ProtectionSet waived = TRY(waived_protections());
  return serve(
      {.state_folder = arguments[0], .waived = waived, .only_client = Fd(message::kChannelFd)});
}

// For `brood learn` alone: write-profile FILE CALL...
Result<> write_profile_command(Arguments arguments) {
  if (arguments.empty()) return fail("write-profile needs a file");
  std::string profile = seccomp::allow_list_profile({arguments.begin() + 1, arguments.end()});
  return write_all(TRY(open_file(arguments[0], O_WRONLY | O_CREAT | O_TRUNC, 0666)).get(), profile);
}

constexpr std::pair<std::string_view, Result<> (*)(Arguments)> kCommands[] = {
    {"serve", serve_command},
    {"check", check_command},
    {"doctor", host::doctor_command},
    {"one-shot", one_shot_command},
    {"write-profile", write_profile_command},
};

Result<> dispatch(Arguments arguments) {
  for (auto [name, command] : kCommands) {
    if (!arguments.empty() && arguments[0] == name) return command(arguments.subspan(1));
  }
  return fail("this program is a part of `brood`: run that instead");
}

}  // namespace
}  // namespace brood::daemon

int main(int argc, char** argv) {
  brood::occupy_standard_descriptors();
  brood::Result<> done = brood::daemon::dispatch({argv + 1, argv + argc});
  if (!done) brood::log("{}", done.error().message);
  return done ? 0 : brood::protocol::kExitBroodFailed;
}

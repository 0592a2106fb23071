// The operator's commands about the boot: reload, getprop, setprop, start, stop and restart.

#include <nlohmann/json.hpp>

#include "base/files.h"
#include "base/log.h"
#include "base/text.h"
#include "shim/client/cli/ask.h"
#include "shim/client/cli/client.h"
#include "shim/client/cli/commands.h"

namespace brood::cli {
namespace {

template <class Request>
Result<int> control(flags::Arguments arguments, std::string_view usage, std::string_view summary) {
  std::optional<std::string> socket;
  flags::Command command{usage, summary, {socket_flag(socket)}, 1, 1};
  std::string name = TRY(command.parse(arguments))[0];
  TRY(ask(socket, Request{name}));
  return 0;
}

}  // namespace

Result<int> reload_command(flags::Arguments arguments) {
  std::optional<std::string> socket;
  flags::Command command{.usage = "reload",
                         .summary =
                             "Rereads the config, and swaps in fresh zygotes once they are ready. "
                             "If that fails, nothing changes.",
                         .flags = {socket_flag(socket)}};
  TRY(command.parse(arguments));
  Json reply = TRY(ask(socket, protocol::Reload{}));
  for (const Json& warning : reply["warnings"]) log_line(warning.get<std::string>());
  return 0;
}

Result<int> getprop_command(flags::Arguments arguments) {
  std::optional<std::string> socket;
  flags::Command command{.usage = "getprop [NAME]",
                         .summary = "Prints a property's value, or every property as NAME=VALUE.",
                         .flags = {socket_flag(socket)},
                         .most_operands = 1};
  std::vector<std::string> names = TRY(command.parse(arguments));
  protocol::GetProperty request;
  if (!names.empty()) request.name = names[0];
  Json reply = TRY(ask(socket, request));
  // A script that asks for one value gets it as it is.
  bool is_exact = request.name && isatty(STDOUT_FILENO) == 0;
  std::string text;
  for (const auto& [name, value] : reply["properties"].items()) {
    std::string line = (request.name ? "" : name + "=") + value.get<std::string>();
    text += (is_exact ? line : printable(line, kWhole)) + '\n';
  }
  TRY(write_all(STDOUT_FILENO, text));
  return 0;
}

Result<int> setprop_command(flags::Arguments arguments) {
  std::optional<std::string> socket;
  flags::Command command{.usage = "setprop [--] NAME VALUE",
                         .summary = "Sets a property, which queues the actions that wait for it.",
                         .flags = {socket_flag(socket)},
                         .fewest_operands = 2,
                         .most_operands = 2};
  std::vector<std::string> words = TRY(command.parse(arguments));
  TRY(ask(socket, protocol::SetProperty{words[0], words[1]}));
  return 0;
}

Result<int> start_command(flags::Arguments arguments) {
  return control<protocol::Start>(arguments, "start NAME",
                                  "Starts a service or zygote, and waits until it runs.");
}

Result<int> stop_command(flags::Arguments arguments) {
  return control<protocol::Stop>(arguments, "stop NAME",
                                 "Stops a service or zygote, and waits until it has.");
}

Result<int> restart_command(flags::Arguments arguments) {
  return control<protocol::Restart>(arguments, "restart NAME",
                                    "Restarts a service or zygote, and waits until it runs.");
}

}  // namespace brood::cli

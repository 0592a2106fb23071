// The `on` section, and the commands that it shares with `onrestart`.

#include <algorithm>

#include "base/text.h"
#include "policy/android_only.h"
#include "policy/sections.h"

namespace brood {
namespace {

struct Syntax {
  std::string_view name;
  std::string_view arguments;
  size_t fewest;
  size_t most;
};

constexpr std::string_view kExecSyntax = "[LABEL [USER [GROUP...]]] -- PROGRAM [ARG...]";

// In the order of RcCommand::Verb.
constexpr Syntax kCommands[] = {
    {"trigger", "EVENT", 1, 1},
    {"start", "NAME", 1, 1},
    {"stop", "NAME", 1, 1},
    {"restart", "[--only-if-running] NAME", 1, 1},
    {"restart", "--only-if-running NAME", 1, 1},
    {"enable", "NAME", 1, 1},
    {"class_start", "CLASS", 1, 1},
    {"class_stop", "CLASS", 1, 1},
    {"class_reset", "CLASS", 1, 1},
    {"class_restart", "CLASS", 1, 1},
    {"exec", kExecSyntax, 1, SIZE_MAX},
    {"exec_background", kExecSyntax, 1, SIZE_MAX},
    {"exec_start", "NAME", 1, 1},
    {"setprop", "NAME VALUE", 2, 2},
    {"write", "PATH TEXT", 2, 2},
    {"mkdir", "PATH [MODE [USER [GROUP]]]", 1, 4},
    {"export", "NAME VALUE", 2, 2},
};
static_assert(std::size(kCommands) == RcCommand::kExport + 1);

}  // namespace

std::string_view RcCommand::name() const { return kCommands[verb].name; }

bool RcCommand::names_a_service() const {
  return (verb >= kStart && verb <= kEnable) || verb == kExecStart;
}

namespace rc {
namespace {

Result<> take_identity(RcCommand& command) {
  std::vector<std::string>& words = command.arguments;
  auto dashes = std::ranges::find(words, "--");
  if (dashes == words.end()) return {};
  Words identity(words.begin(), dashes);
  if (!identity.empty() && identity[0].starts_with('/')) {
    return fail("'{}' would be a security label: write -- before the program",
                printable(identity[0]));
  }
  if (!identity.empty() && identity[0] != "-") command.identity.seclabel = identity[0];
  if (identity.size() > 1) command.identity.user = identity[1];
  if (identity.size() > 2) command.identity.groups.emplace(identity.begin() + 2, identity.end());
  words.erase(words.begin(), dashes + 1);
  return {};
}

// Takes out of the arguments whatever is not one of the command's operands.
Result<> take_modifiers(RcCommand& command, const Setting& setting) {
  std::vector<std::string>& words = command.arguments;
  if (command.verb == RcCommand::kRestart && std::erase(words, "--only-if-running") != 0) {
    command.verb = RcCommand::kRestartIfRunning;
  }
  auto encrypts = [](std::string_view word) {
    return word.starts_with("encryption=") || word.starts_with("key=");
  };
  if (command.verb == RcCommand::kMkdir && std::erase_if(words, encrypts) != 0) {
    setting.ignore_as_android_only("a folder's encryption policy");
  }
  bool executes = command.verb == RcCommand::kExec || command.verb == RcCommand::kExecBackground;
  return executes ? take_identity(command) : Result<>();
}

Result<> check_arguments(const RcCommand& command) {
  const std::vector<std::string>& words = command.arguments;
  const Syntax& syntax = kCommands[command.verb];
  if (words.size() < syntax.fewest || words.size() > syntax.most) {
    return fail("expected {}{}", syntax.arguments,
                words.size() > 2 && syntax.most == 2 ? ", with quotes around any spaces" : "");
  }
  for (const std::string& word : words) TRY(check_expansions(word));
  auto is_literal = [](const std::string& word) { return word.find("${") == std::string::npos; };
  if (command.verb == RcCommand::kSetprop && is_literal(words[0])) {
    TRY(check_assignment({}, words[0], ""));
  }
  if (command.verb == RcCommand::kMkdir && words.size() > 1 && is_literal(words[1]) &&
      to_number<mode_t>(words[1], 8).value_or(-1) > 07777) {
    return fail("'{}' is not a mode such as 755", printable(words[1]));
  }
  if (command.verb == RcCommand::kExport && (words[0].empty() || words[0].find('=') != -1UL)) {
    return fail("expected {}", syntax.arguments);
  }
  return {};
}

Result<> add_trigger(ActionConfig& action, std::string_view word) {
  constexpr std::string_view kPrefix = "property:";
  size_t equals = word.find('=');
  if (!word.starts_with(kPrefix)) {
    if (equals != std::string_view::npos) {
      return fail("'{0}' is not an event (did you mean 'property:{0}'?)", printable(word));
    }
    if (!action.event.empty()) return fail("an action may have only one event");
    TRY(check_name(word));
    action.event = word;
    return {};
  }
  if (equals == std::string_view::npos) return fail("expected property:NAME=VALUE, without spaces");
  std::string name(word.substr(kPrefix.size(), equals - kPrefix.size()));
  TRY(check_property_name(name));
  action.conditions.push_back({name, std::string(word.substr(equals + 1))});
  return {};
}

}  // namespace

Result<> parse_command(ActionConfig& action, const Setting& setting) {
  Names known = {"service", "zygote", "tenant", "import"};
  for (const Syntax& syntax : kCommands) {
    known.push_back(syntax.name);
    if (!same_keyword(syntax.name, setting.keyword)) continue;
    RcCommand command{.verb = static_cast<RcCommand::Verb>(&syntax - kCommands),
                      .arguments = {setting.words.begin(), setting.words.end()},
                      .folder = setting.folder,
                      .where = setting.where};
    TRY(context(take_modifiers(command, setting), "{}", syntax.name));
    TRY(context(check_arguments(command), "{}", syntax.name));
    action.commands.push_back(std::move(command));
    return {};
  }
  if (!android_only::is_command(setting.keyword)) {
    return fail("unknown command '{}'{}", printable(setting.keyword),
                did_you_mean(setting.keyword, known));
  }
  setting.ignore_as_android_only(fmt::format("the command '{}'", setting.keyword));
  return {};
}

Result<Section> begin_action(Config& config, const Setting& header) {
  ActionConfig action{.where = header.where};
  Words words = header.words;
  for (size_t i = 1; i < words.size(); i += 2) {
    if (words[i] != "&&") return fail("on: expected && before '{}'", printable(words[i]));
  }
  if (words.size() % 2 == 0) return fail("expected: on TRIGGER [&& TRIGGER...]");
  for (size_t i = 0; i < words.size(); i += 2) TRY(context(add_trigger(action, words[i]), "on"));
  return std::bind_front(parse_command, std::ref(config.actions.emplace_back(std::move(action))));
}

}  // namespace rc
}  // namespace brood

#include "base/flags.h"

#include <unistd.h>

#include <algorithm>

#include "base/files.h"
#include "base/text.h"

namespace brood::flags {
namespace {

Result<const Flag*> find_flag(const std::vector<Flag>& flags, std::string_view spelling) {
  std::string_view name = spelling.substr(spelling.starts_with("--") ? 2 : 1);
  auto plain = [](char c) { return c == '_' ? '-' : c; };
  std::vector<std::string_view> names;
  for (const Flag& flag : flags) {
    if (spelling.starts_with("--") ? std::ranges::equal(flag.name, name, {}, plain, plain)
                                   : name == std::string_view(&flag.letter, 1)) {
      return &flag;
    }
    names.push_back(flag.name);
  }
  return fail("unknown option '{}'{}", printable(spelling), did_you_mean(name, names));
}

}  // namespace

Flag toggle(std::string_view name, std::string_view help, bool& into) {
  return {name, "", help, [&into](std::string_view /*none*/) {
            into = true;
            return Result<>();
          }};
}

Result<std::vector<std::string>> Command::parse(Arguments arguments) const {
  std::vector<std::string> operands;
  bool flags_ended = false;
  for (size_t i = 0; i < arguments.size(); ++i) {
    std::string_view word = arguments[i];
    if (flags_ended || !word.starts_with('-') || word == "-") {
      operands.emplace_back(word);
      flags_ended = flags_ended || most_operands == kAnyNumber;
      continue;
    }
    if ((flags_ended = word == "--")) continue;
    if (word == "--help" || word == "-h") _exit(write_all(STDOUT_FILENO, help()) ? 0 : 1);

    size_t equals = word.find('=');
    const Flag& flag = *TRY(find_flag(flags, word.substr(0, equals)));
    std::string_view value;
    if (equals != std::string_view::npos) {
      if (flag.value.empty()) return fail("--{} takes no value", flag.name);
      value = word.substr(equals + 1);
    } else if (!flag.value.empty()) {
      if (++i == arguments.size() || arguments[i] == std::string_view("--")) {
        return fail("--{} needs a value: {}", flag.name, flag.value);
      }
      value = arguments[i];
    }
    TRY(context(flag.take(value), "--{}", flag.name));
  }
  if (operands.size() > most_operands) {
    return fail("unexpected '{}'; usage: {} {}", printable(operands[most_operands]), program,
                usage);
  }
  if (operands.size() < fewest_operands)
    return fail("too few arguments; usage: {} {}", program, usage);
  return operands;
}

std::string Command::help() const {
  std::string text = fmt::format("usage: {} {}\n\n{}\n", program, usage, summary);
  if (!flags.empty()) text += '\n';
  for (const Flag& flag : flags) {
    std::string form = fmt::format("--{} {}", flag.name, flag.value);
    if (flag.letter != 0) form = fmt::format("-{}, {}", flag.letter, form);
    text += fmt::format("  {:<34} {}\n", form, flag.help);
  }
  if (!examples.empty()) text += fmt::format("\nExamples:\n{}", examples);
  return text;
}

}  // namespace brood::flags

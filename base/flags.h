// Command-line flags. A general parser would take a good part of a job's time just to set itself
// up.
#pragma once

#include <cstdint>
#include <functional>
#include <span>
#include <string>
#include <vector>

#include "base/result.h"

namespace brood::flags {

using Arguments = std::span<char* const>;

struct Flag {
  std::string_view name;
  std::string_view value;  // its name in the help; empty for a flag that takes none
  std::string_view help;
  std::function<Result<>(std::string_view)> take;
  char letter = 0;  // for a short form
};

template <class Text>
Flag text(std::string_view name, std::string_view value, std::string_view help, Text& into) {
  return {name, value, help, [&into](std::string_view given) {
            into = std::string(given);
            return Result<>();
          }};
}

Flag toggle(std::string_view name, std::string_view help, bool& into);

struct Command {
  std::string_view usage;  // what follows the program's name
  std::string_view summary;
  std::vector<Flag> flags;
  size_t fewest_operands = 0;
  size_t most_operands = 0;  // with kAnyNumber, the first operand ends the flags
  std::string_view examples;
  std::string_view program = "brood";

  static constexpr size_t kAnyNumber = SIZE_MAX;

  // Takes "--name VALUE" and "--name=VALUE", with '-' and '_' alike in names, and returns the
  // operands. For --help, it prints the help and exits.
  Result<std::vector<std::string>> parse(Arguments arguments) const;
  std::string help() const;
};

}  // namespace brood::flags

// The option table: each option of a job, defined once for rc lines, flags and JSON.
#pragma once

#include <optional>
#include <span>
#include <string>
#include <string_view>
#include <vector>

#include "policy/description.h"

namespace brood {

struct Option {
  enum Form : uint8_t {
    kSingle,   // one value, which an rc line may spread over several words: "memory 256 MiB"
    kList,     // one value that is a list of words: "group audio video"
    kPerLine,  // repeatable, one value to an rc line: "rlimit nofile 256 1024"
    kPerWord,  // repeatable, one value to a word: "env A=1 B=2"
  };

  std::string_view name;
  std::string_view syntax;
  std::string_view help;
  Form form;

  // Parses `text`, and sets or adds the value.
  Result<> (*parse)(Description& into, std::string_view text, std::string_view folder);
  // The values in `from`, as text that `parse` reads back.
  std::vector<std::string> (*show)(const Description& from);
  // Sets or adds the values in `from`.
  void (*copy)(Description& into, const Description& from);
  // If `asked` is wider than `allowed`, says what is allowed.
  std::optional<std::string> (*exceeds)(const Description& asked, const Description& allowed);

  bool repeatable() const { return form == kPerLine || form == kPerWord; }
};

std::span<const Option> all_options();

// Takes '-' and '_' for the same letter. Null if there is no such option.
const Option* find_option(std::string_view name);
// "unknown option 'memroy' (did you mean 'memory'?)", with `others` among the candidates.
Failure unknown_option(std::string_view name, std::vector<std::string_view> others = {});

// Like Option::parse, with the checks that all options share and the option's name on an error.
Result<> set_option(Description& into, const Option& option, std::string_view text,
                    std::string_view folder);

// `base`, with every value that `top` has.
Description overlay(Description base, const Description& top);

}  // namespace brood

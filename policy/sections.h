// How each type of section is read. Only the config's parser uses this.
#pragma once

#include <functional>
#include <span>

#include "policy/config.h"

namespace brood::rc {

using Words = std::span<const std::string>;
using Names = std::vector<std::string_view>;

// One line of a file.
struct Setting {
  std::string_view keyword;
  Words words;  // the rest
  const Location& where;
  const std::string& folder;
  const Properties& properties;
  Config& config;

  void ignore_as_android_only(std::string_view what) const;
};

// Reads each further line of a section. It is valid until the next section begins.
using Section = std::function<Result<>(const Setting&)>;

Result<Section> begin_zygote(Config& config, const Setting& header);
Result<Section> begin_tenant(Config& config, const Setting& header);
Result<Section> begin_service(Config& config, const Setting& header);
Result<Section> begin_action(Config& config, const Setting& header);

// These settle what sections say of one another, once all are read.
void link_tenant_patterns(Config& config);
Result<> link_sections(Config& config);

// These two are a section's last resort. `known` has the keywords that it tried before.
Result<> parse_job_option(Description& into, const Setting& setting, Names known);
Result<> parse_service_option(ServiceConfig& service, const Setting& setting, Names known);

Result<> parse_command(ActionConfig& action, const Setting& setting);

enum class Takes : uint8_t { kValues, kNothing, kEither };

template <class T>
struct Keyword {
  std::string_view name;
  Result<> (*parse)(T& section, const Setting& setting);
  Takes takes = Takes::kValues;
};

template <class T, bool T::*kFlag>
Result<> set_flag(T& section, const Setting& /*setting*/) {
  section.*kFlag = true;
  return {};
}

// Takes '-' and '_' for the same letter.
bool same_keyword(std::string_view a, std::string_view b);

// Returns whether the line is one of `keywords`. If not, it adds them to `known`.
template <class T, size_t N>
Result<bool> try_keywords(T& section, const Keyword<T> (&keywords)[N], const Setting& setting,
                          Names& known) {
  for (const auto& [name, parse, takes] : keywords) {
    known.push_back(name);
    if (!same_keyword(name, setting.keyword)) continue;
    if (takes == Takes::kValues && setting.words.empty()) return fail("{} needs a value", name);
    if (takes == Takes::kNothing && !setting.words.empty()) {
      return fail("{} takes no value: write it alone, or leave the line out", name);
    }
    TRY(context(parse(section, setting), "{}", name));
    return true;
  }
  return false;
}

}  // namespace brood::rc

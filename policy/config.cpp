// Reads a config's files, and hands each line to its section (policy/sections.h).

#include "policy/config.h"

#include <algorithm>
#include <set>

#include "base/files.h"
#include "base/paths.h"
#include "base/text.h"
#include "base/text_file.h"
#include "policy/android_only.h"
#include "policy/options.h"
#include "policy/sections.h"

namespace brood {
namespace rc {
namespace {

constexpr std::pair<std::string_view, Result<Section> (*)(Config&, const Setting&)> kSections[] = {
    {"zygote", begin_zygote},
    {"tenant", begin_tenant},
    {"service", begin_service},
    {"on", begin_action},
};

Names section_keywords() {
  Names names = {"import"};
  for (auto [name, begin] : kSections) names.push_back(name);
  return names;
}

class Parser {
 public:
  explicit Parser(const Properties& properties) : properties_(properties) {}

  // As in Android's init, a file's imports are read after all of its own lines.
  Result<> read(std::string_view text, const std::string& file, const std::string& folder) {
    reading_.push_back(real_path(file).value_or(file));
    seen_.insert(reading_.back());
    std::vector<RcLine> imports;
    for (const RcLine& line : TRY(split_rc(text, file))) {
      if (line.words[0] == "import") {
        imports.push_back(line);
        section_ = nullptr;
      } else {
        TRY(context(read_line(line, folder), "{}", line.where.str()));
      }
    }
    section_ = nullptr;
    for (const RcLine& line : imports) {
      std::string subject = line.where.str() + ": import";
      for (const std::string& path : TRY(context(files_of(line, folder), "{}", subject))) {
        TRY(import_file(path, subject));
      }
    }
    reading_.pop_back();
    return {};
  }

  Result<Config> finish() {
    link_tenant_patterns(config_);
    TRY(link_sections(config_));
    return std::move(config_);
  }

 private:
  Result<> read_line(const RcLine& line, const std::string& folder) {
    Setting setting{line.words[0], Words(line.words).subspan(1), line.where, folder, properties_,
                    config_};
    // `zygote NAME` is a service's option. A zygote's section has its kind as well.
    bool is_option =
        section_ && in_service_ && setting.keyword == "zygote" && setting.words.size() == 1;
    for (auto [keyword, begin] : kSections) {
      if (keyword != setting.keyword || is_option) continue;
      section_ = TRY(begin(config_, setting));
      in_service_ = keyword == "service";
      return {};
    }
    if (section_) return section_(setting);
    return fail("expected a zygote, tenant, service, on or import section, not '{}'{}",
                printable(setting.keyword), did_you_mean(setting.keyword, section_keywords()));
  }

  Result<std::vector<std::string>> files_of(const RcLine& line, const std::string& folder) {
    if (line.words.size() != 2) return fail("expected one PATH, in quotes if it has spaces");
    Result<std::string> path = expand(line.words[1], properties_);
    if (android_only::is_path(line.words[1]) && !path.and_then(real_path)) {
      config_.warn(line.where, fmt::format("only Android has {}; it is not imported",
                                           printable(line.words[1])));
      return {};
    }
    std::string found = join_path(folder, TRY(std::move(path)));
    Result<std::vector<std::string>> names = list_directory(AT_FDCWD, found);
    if (!names && names.error().code == ENOTDIR) return std::vector{found};
    std::vector<std::string> files;
    for (const std::string& name : TRY(std::move(names))) {
      // What editors and package managers leave beside a file is no part of the config.
      if (name.ends_with(".rc") && !name.starts_with('.')) files.push_back(join_path(found, name));
    }
    return files;
  }

  Result<> import_file(const std::string& path, const std::string& subject) {
    std::string real = TRY(context(real_path(path), "{}", subject));
    if (auto start = std::ranges::find(reading_, real); start != reading_.end()) {
      return fail("{} cycle: {} -> {}; remove one of these imports", subject,
                  join(Words(start, reading_.end()), " -> "), real);
    }
    if (seen_.contains(real)) return {};
    return read(TRY(context(read_text_file(path), "{}", subject)), path, parent_of(path));
  }

  const Properties& properties_;
  Config config_;
  Section section_;
  bool in_service_ = false;
  std::vector<std::string> reading_;  // each imports the next
  std::set<std::string> seen_;
};

}  // namespace

void Setting::ignore_as_android_only(std::string_view what) const {
  config.warn(where, fmt::format("only Android has {}; it is ignored", what));
}

bool same_keyword(std::string_view a, std::string_view b) {
  auto plain = [](char c) { return c == '_' ? '-' : c; };
  return std::ranges::equal(a, b, {}, plain, plain);
}

Result<> parse_job_option(Description& into, const Setting& setting, Names known) {
  const Option* option = find_option(setting.keyword);
  if (option == nullptr) {
    std::ranges::copy(section_keywords(), std::back_inserter(known));
    return unknown_option(setting.keyword, std::move(known));
  }
  // As in Android's init, a bare `capabilities` means none.
  if (setting.words.empty() && option->name != "capabilities") {
    return fail("{} needs a value: {}", setting.keyword, option->syntax);
  }
  if (option->form == Option::kPerWord) {
    for (const std::string& word : setting.words) {
      TRY(set_option(into, *option, word, setting.folder));
    }
    return {};
  }
  bool is_command = option->name == "invoke-with" && setting.words.size() > 1;
  return set_option(into, *option, is_command ? quote_rc(setting.words) : join(setting.words, " "),
                    setting.folder);
}

}  // namespace rc

const ZygoteConfig* Config::find_zygote(std::string_view name) const {
  auto found = std::ranges::find(zygotes, name, &ZygoteConfig::name);
  return found == zygotes.end() ? nullptr : &*found;
}

const ServiceConfig* Config::find_service(std::string_view name) const {
  auto found = std::ranges::find(services, name, &ServiceConfig::name);
  return found == services.end() ? nullptr : &*found;
}

bool TenantPattern::governs(const TenantName& name) const {
  auto matches = [&](const std::string& start) { return name.str().starts_with(start); };
  return matches(prefix) && std::ranges::none_of(except_prefixes, matches) &&
         std::ranges::find(except_names, name) == except_names.end();
}

const TenantConfig* Config::find_tenant(const TenantName& name) const {
  if (auto exact = tenants.find(name); exact != tenants.end()) return &exact->second;
  // Of two prefixes of one name, the longer sorts last.
  const TenantConfig* longest = nullptr;
  for (const auto& [prefix, tenant] : tenant_patterns) {
    if (name.str().starts_with(prefix)) longest = &tenant;
  }
  return longest;
}

std::vector<const TenantConfig*> Config::tenant_sections() const {
  std::vector<const TenantConfig*> all;
  all.reserve(tenants.size() + tenant_patterns.size());
  for (const auto& [name, tenant] : tenants) all.push_back(&tenant);
  for (const auto& [prefix, tenant] : tenant_patterns) all.push_back(&tenant);
  return all;
}

std::vector<const ActionConfig*> Config::all_actions() const {
  std::vector<const ActionConfig*> all;
  all.reserve(actions.size() + zygotes.size() + services.size());
  for (const ActionConfig& action : actions) all.push_back(&action);
  for (const ZygoteConfig& zygote : zygotes) all.push_back(&zygote.supervision.onrestart);
  for (const ServiceConfig& service : services) all.push_back(&service.supervision.onrestart);
  return all;
}

void Config::warn(const Location& where, std::string_view text) {
  warnings.push_back(fmt::format("{}: warning: {}", where.str(), text));
}

Config default_config() { return {.zygotes = {{.name = std::string(kDefaultZygote)}}}; }

Result<Config> parse_config(std::string_view text, const std::string& file,
                            const std::string& folder, const Properties& properties) {
  rc::Parser parser(properties);
  TRY(parser.read(text, file, folder));
  return parser.finish();
}

Result<Config> read_config(const std::string& path, const Properties& properties) {
  std::string text = TRY(read_text_file(path));
  std::string folder = TRY(real_path(parent_of(path)));
  return parse_config(text, path, folder, properties);
}

}  // namespace brood

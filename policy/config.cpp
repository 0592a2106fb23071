#include "policy/config.h"

#include <algorithm>
#include <span>

#include "base/paths.h"
#include "base/text.h"
#include "base/text_file.h"
#include "policy/accounts.h"
#include "policy/option_values.h"
#include "policy/options.h"

namespace brood {
namespace {

constexpr std::string_view kKinds[] = {"exec", "native", "python", "program"};
constexpr int64_t kMostSpares = 1024;
constexpr int64_t kMostJobs = 100'000;

using Words = std::span<const std::string>;

// One line of a section, less its keyword.
struct Setting {
  Words words;
  const Location& where;
  const std::string& folder;
};

// A keyword that only one type of section has.
template <class Section>
struct Keyword {
  std::string_view name;
  Result<> (*parse)(Section& section, const Setting& setting);
};

bool names_a_file(std::string_view word) { return word.find('/') != std::string_view::npos; }

Result<> parse_preload(ZygoteConfig& zygote, const Setting& setting) {
  if (zygote.kind == ZygoteKind::kExec) {
    return fail("an exec zygote cannot preload, because its jobs replace its memory");
  }
  for (const std::string& word : setting.words) {
    if (word.empty()) return fail("the entry is empty");
    bool is_file = names_a_file(word) || word.ends_with(".py");
    zygote.preloads.push_back({is_file ? join_path(setting.folder, word) : word, setting.where});
  }
  return {};
}

Result<> parse_pool(ZygoteConfig& zygote, const Setting& setting) {
  if (setting.words.size() > 2) return fail("expected FEWEST [MOST]");
  zygote.fewest_spares = TRY(parse_integer(setting.words.front(), 0, kMostSpares));
  zygote.most_spares = TRY(parse_integer(setting.words.back(), 0, kMostSpares));
  if (zygote.fewest_spares > zygote.most_spares) return fail("the fewest is more than the most");
  return {};
}

constexpr Keyword<ZygoteConfig> kZygoteKeywords[] = {
    {"preload", parse_preload},
    {"pool", parse_pool},
};

Result<> parse_peers(TenantConfig& tenant, const Setting& setting) {
  for (const std::string& name : TRY(parse_words(join(setting.words, " ")))) {
    tenant.peers.push_back(TRY(find_user(name)).uid);
  }
  return {};
}

Result<> parse_zygotes(TenantConfig& tenant, const Setting& setting) {
  tenant.zygotes.insert(tenant.zygotes.end(), setting.words.begin(), setting.words.end());
  return {};
}

// "100M", "100 MiB" or "100M 5000".
Result<> parse_quota(TenantConfig& tenant, const Setting& setting) {
  Words size = setting.words;
  std::optional<uint64_t> inodes;
  if (size.size() > 1 && to_number<int64_t>(size.back())) {
    inodes = TRY(context(parse_integer(size.back(), 1, 1'000'000'000), "inodes"));
    size = size.first(size.size() - 1);
  }
  Bytes bytes = TRY(parse_nonzero_bytes(join(size, " ")));
  tenant.quota = {bytes, inodes.value_or(std::clamp<uint64_t>(bytes.count >> 13, 256, 1 << 24))};
  return {};
}

template <auto kMember, int64_t kLeast>
Result<> parse_job_count(TenantConfig& tenant, const Setting& setting) {
  tenant.*kMember = TRY(parse_integer(join(setting.words, " "), kLeast, kMostJobs));
  return {};
}

constexpr Keyword<TenantConfig> kTenantKeywords[] = {
    {"peers", parse_peers},
    {"zygotes", parse_zygotes},
    {"quota", parse_quota},
    {"jobs", parse_job_count<&TenantConfig::jobs, 1>},
    {"queue", parse_job_count<&TenantConfig::queue, 0>},
};

Result<> parse_job_option(Description& into, const Option& option, const Setting& setting) {
  if (option.form != Option::kPerWord) {
    return set_option(into, option, join(setting.words, " "), setting.folder);
  }
  for (const std::string& word : setting.words) TRY(set_option(into, option, word, setting.folder));
  return {};
}

template <class Section, size_t N>
Result<> parse_line(Section& section, const Keyword<Section> (&keywords)[N], const RcLine& line,
                    const std::string& folder) {
  const std::string& name = line.words[0];
  Setting setting{Words(line.words).subspan(1), line.where, folder};
  std::vector<std::string_view> known = {"zygote", "tenant"};
  for (const Keyword<Section>& keyword : keywords) {
    known.push_back(keyword.name);
    if (keyword.name != name) continue;
    if (setting.words.empty()) return fail("{} needs a value", name);
    return context(keyword.parse(section, setting), "{}", name);
  }
  const Option* option = find_option(name);
  if (option == nullptr) return unknown_option(name, known);
  // As in Android's init, a bare `capabilities` means none.
  if (setting.words.empty() && name != "capabilities") {
    return fail("{} needs a value: {}", name, option->syntax);
  }
  return parse_job_option(section.options, *option, setting);
}

class Parser {
 public:
  explicit Parser(const std::string& folder) : folder_(folder) {}

  Result<> read(const RcLine& line) {
    const std::string& keyword = line.words[0];
    if (keyword == "zygote") return begin_zygote(line);
    if (keyword == "tenant") return begin_tenant(line);
    if (zygote_ != nullptr) return parse_line(*zygote_, kZygoteKeywords, line, folder_);
    if (tenant_ != nullptr) {
      if (keyword == "capabilities") return fail("capabilities belong in a zygote section");
      return parse_line(*tenant_, kTenantKeywords, line, folder_);
    }
    return fail("expected a zygote or tenant section, not '{}'{}", printable(keyword),
                did_you_mean(keyword, {"zygote", "tenant"}));
  }

  Result<Config> finish() {
    if (find_zygote(kDefaultZygote) == nullptr) {
      config_.zygotes.insert(config_.zygotes.begin(), default_config().zygotes[0]);
    }
    for (const auto& [name, tenant] : config_.tenants) {
      for (const std::string& zygote : tenant.zygotes) {
        if (find_zygote(zygote) != nullptr) continue;
        return fail("{}: tenant {}: there is no zygote '{}'", tenant.where.str(), name.str(),
                    printable(zygote));
      }
    }
    return std::move(config_);
  }

 private:
  Result<> begin_zygote(const RcLine& line) {
    const std::vector<std::string>& words = line.words;
    if (words.size() < 3) return fail("expected: zygote NAME {}", join(kKinds, "|"));
    TRY(context(check_name(words[1]), "zygote"));
    if (const ZygoteConfig* first = find_zygote(words[1])) {
      return fail("zygote {} is already defined at {}", words[1], first->where.str());
    }
    const std::string_view* kind = std::ranges::find(kKinds, words[2]);
    if (kind == std::end(kKinds)) {
      return fail("unknown kind '{}'{}: the kinds are {}", printable(words[2]),
                  did_you_mean(words[2], {kKinds, std::end(kKinds)}), join(kKinds, ", "));
    }
    ZygoteConfig zygote{.name = words[1],
                        .kind = static_cast<ZygoteKind>(kind - kKinds),
                        .command = {words.begin() + 3, words.end()},
                        .folder = folder_,
                        .where = line.where};
    if (zygote.name == kDefaultZygote && zygote.kind != ZygoteKind::kExec) {
      return fail("the zygote named exec must be of the kind exec");
    }
    TRY(complete_command(zygote));
    zygote_ = &config_.zygotes.emplace_back(std::move(zygote));
    tenant_ = nullptr;
    return {};
  }

  Result<> complete_command(ZygoteConfig& zygote) const {
    std::vector<std::string>& command = zygote.command;
    if (zygote.kind == ZygoteKind::kExec || zygote.kind == ZygoteKind::kNative) {
      if (command.empty()) return {};
      return fail("the kind {} takes no program, but got '{}'", to_string(zygote.kind),
                  printable(command[0]));
    }
    if (command.empty() && zygote.kind == ZygoteKind::kPython) command = {"python3"};
    if (command.empty()) return fail("expected: zygote NAME program PATH [ARG...]");
    if (names_a_file(command[0])) command[0] = join_path(folder_, command[0]);
    return {};
  }

  Result<> begin_tenant(const RcLine& line) {
    if (line.words.size() != 2) return fail("expected: tenant NAME");
    TenantName name = TRY(context(TenantName::parse(line.words[1]), "tenant"));
    auto [entry, is_new] = config_.tenants.try_emplace(name, TenantConfig{.where = line.where});
    if (!is_new) {
      return fail("tenant {} is already defined at {}", name.str(), entry->second.where.str());
    }
    tenant_ = &entry->second;
    zygote_ = nullptr;
    return {};
  }

  const ZygoteConfig* find_zygote(std::string_view name) const {
    auto found = std::ranges::find(config_.zygotes, name, &ZygoteConfig::name);
    return found == config_.zygotes.end() ? nullptr : &*found;
  }

  const std::string& folder_;
  Config config_;
  ZygoteConfig* zygote_ = nullptr;  // the open section is one of these two
  TenantConfig* tenant_ = nullptr;
};

}  // namespace

std::string_view to_string(ZygoteKind kind) { return kKinds[static_cast<int>(kind)]; }

Config default_config() { return {.zygotes = {{.name = std::string(kDefaultZygote)}}}; }

Result<Config> parse_config(std::string_view text, const std::string& file,
                            const std::string& folder) {
  Parser parser(folder);
  for (const RcLine& line : TRY(split_rc(text, file))) {
    TRY(context(parser.read(line), "{}", line.where.str()));
  }
  return parser.finish();
}

Result<Config> read_config(const std::string& path) {
  std::string text = TRY(read_text_file(path));
  std::string folder = TRY(real_path(parent_of(path)));
  return parse_config(text, path, folder);
}

}  // namespace brood

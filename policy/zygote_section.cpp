// The `zygote` section.

#include <sys/socket.h>

#include <algorithm>

#include "base/paths.h"
#include "base/text.h"
#include "base/text_file.h"
#include "policy/option_values.h"
#include "policy/sections.h"

namespace brood {
namespace {

constexpr std::string_view kKinds[] = {"exec", "native", "python", "program"};

}  // namespace

std::string_view to_string(ZygoteKind kind) { return kKinds[static_cast<int>(kind)]; }

namespace rc {
namespace {

constexpr int64_t kMostSpares = 1024;

bool names_a_file(std::string_view word) { return word.find('/') != std::string_view::npos; }

Result<> check_preloads(const ZygoteConfig& zygote) {
  if (zygote.kind != ZygoteKind::kExec) return {};
  return fail("an exec zygote cannot preload, because its jobs replace its memory");
}

Result<> add_preload(ZygoteConfig& zygote, Preload preload, const std::string& folder) {
  std::string& entry = preload.entry;
  if (entry.empty()) return fail("the entry is empty");
  if (names_a_file(entry) || entry.ends_with(".py")) entry = join_path(folder, entry);
  zygote.preloads.push_back(std::move(preload));
  return {};
}

Result<> parse_preload(ZygoteConfig& zygote, const Setting& setting) {
  TRY(check_preloads(zygote));
  for (const std::string& word : setting.words) {
    TRY(add_preload(zygote, {word, setting.where}, setting.folder));
  }
  return {};
}

Result<> parse_preload_list(ZygoteConfig& zygote, const Setting& setting) {
  TRY(check_preloads(zygote));
  for (const std::string& word : setting.words) {
    std::string path = TRY(parse_host_path(word, setting.folder));
    for (const RcLine& line : TRY(split_rc(TRY(read_text_file(path)), path))) {
      TRY(add_preload(zygote, {join(line.words, " "), line.where, true}, parent_of(path)));
    }
  }
  return {};
}

Result<> parse_preload_data(ZygoteConfig& zygote, const Setting& setting) {
  TRY(check_preloads(zygote));
  for (const std::string& word : setting.words) {
    std::string path = TRY(parse_host_path(word, setting.folder));
    for (const Preload& other : zygote.data) {
      if (name_of(other.entry) == name_of(path)) {
        return fail("{} has the same file name, by which jobs find it", other.entry);
      }
    }
    zygote.data.push_back({path, setting.where});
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

Result<> parse_abi(ZygoteConfig& zygote, const Setting& setting) {
  for (const std::string& name : TRY(parse_words(join(setting.words, " ")))) {
    TRY(check_name(name));
    zygote.abis.push_back(name);
  }
  return {};
}

Result<> parse_parent(ZygoteConfig& zygote, const Setting& setting) {
  zygote.parent = TRY(parse_word(join(setting.words, " ")));
  return {};
}

Result<> parse_owner(ZygoteConfig& zygote, const Setting& setting) {
  zygote.owner = TRY(TenantName::parse(join(setting.words, " ")));
  return {};
}

template <auto kMember>
Result<> parse_timeout(ZygoteConfig& zygote, const Setting& setting) {
  zygote.*kMember = TRY(parse_duration(join(setting.words, " ")));
  if (zygote.*kMember == Duration{}) return fail("it must be more than zero");
  return {};
}

constexpr Keyword<ZygoteConfig> kZygoteKeywords[] = {
    {"preload", parse_preload},
    {"preload-list", parse_preload_list},
    {"preload-data", parse_preload_data},
    {"pool", parse_pool},
    {"lazy", set_flag<ZygoteConfig, &ZygoteConfig::lazy>, Takes::kNothing},
    {"leave-threads", set_flag<ZygoteConfig, &ZygoteConfig::leaves_threads>, Takes::kNothing},
    {"abi", parse_abi},
    {"parent", parse_parent},
    {"owner", parse_owner},
    {"preload-timeout", parse_timeout<&ZygoteConfig::preload_timeout>},
    {"idle-timeout", parse_timeout<&ZygoteConfig::idle_timeout>},
};

Result<> parse_zygote_line(ZygoteConfig& zygote, const Setting& setting) {
  Names known;
  if (TRY(try_keywords(zygote, kZygoteKeywords, setting, known))) return {};
  // Its jobs have namespaces of their own in any case, and the rest is for a service alone.
  ServiceConfig shared{.supervision = zygote.supervision, .options = zygote.options};
  TRY(parse_service_option(shared, setting, known));
  const ServiceConfig::Memcg& memcg = shared.memcg;
  if (memcg.limit_percent || memcg.limit_property || memcg.soft_limit || memcg.swappiness) {
    return fail("{} is for services; limit a zygote's jobs with 'memory'", setting.keyword);
  }
  if (shared.overrides) return fail("override is for services");
  for (const SocketConfig& socket : shared.supervision.sockets) {
    if (socket.type != SOCK_STREAM) return fail("socket: a zygote's type must be stream");
  }
  zygote.supervision = std::move(shared.supervision);
  zygote.options = std::move(shared.options);
  return {};
}

}  // namespace

Result<Section> begin_zygote(Config& config, const Setting& header) {
  Words words = header.words;
  if (words.size() < 2) return fail("expected: zygote NAME {}", join(kKinds, "|"));
  TRY(context(check_name(words[0]), "zygote"));
  if (const ZygoteConfig* first = config.find_zygote(words[0])) {
    return fail("zygote {} is already defined at {}", words[0], first->where.str());
  }
  const std::string_view* kind = std::ranges::find(kKinds, words[1]);
  if (kind == std::end(kKinds)) {
    return fail("unknown kind '{}'{}: the kinds are {}", printable(words[1]),
                did_you_mean(words[1], {kKinds, std::end(kKinds)}), join(kKinds, ", "));
  }
  ZygoteConfig zygote{.name = words[0],
                      .kind = static_cast<ZygoteKind>(kind - kKinds),
                      .command = {words.begin() + 2, words.end()},
                      .folder = header.folder,
                      .where = header.where};
  if (zygote.name == kDefaultZygote && zygote.kind != ZygoteKind::kExec) {
    return fail("the zygote named exec must be of the kind exec");
  }
  if (!zygote.command.empty()) {
    std::string& program = zygote.command[0];
    if (zygote.kind == ZygoteKind::kExec || zygote.kind == ZygoteKind::kNative) {
      return fail("the kind {} takes no program, but got '{}'", *kind, printable(program));
    }
    if (names_a_file(program)) program = join_path(header.folder, program);
  }
  return std::bind_front(parse_zygote_line,
                         std::ref(config.zygotes.emplace_back(std::move(zygote))));
}

}  // namespace rc
}  // namespace brood

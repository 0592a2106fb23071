// The `service` section. A `zygote` section takes most of these options too.

#include <sys/socket.h>

#include <algorithm>

#include "base/text.h"
#include "policy/android_only.h"
#include "policy/option_values.h"
#include "policy/sections.h"

namespace brood::rc {
namespace {

std::string text_of(const Setting& setting) { return join(setting.words, " "); }

// Android's periods are whole seconds, without a unit.
Result<Duration> parse_period(const Setting& setting) {
  std::string text = text_of(setting);
  return parse_duration(to_number<uint32_t>(text) ? text + "s" : text);
}

template <bool Supervision::*kFlag>
Result<> set_supervision(ServiceConfig& service, const Setting& /*setting*/) {
  service.supervision.*kFlag = true;
  return {};
}

Result<> parse_class(ServiceConfig& service, const Setting& setting) {
  for (const std::string& name : setting.words) TRY(check_name(name));
  service.supervision.classes.assign(setting.words.begin(), setting.words.end());
  return {};
}

Result<> parse_critical(ServiceConfig& service, const Setting& setting) {
  service.supervision.critical = true;
  for (const std::string& word : setting.words) {
    if (word.starts_with("target=")) {
      setting.ignore_as_android_only("a reboot target");
      continue;
    }
    if (!word.starts_with("window=")) return fail("expected window=MINUTES or window=off");
    std::string value = TRY(expand(word.substr(word.find('=') + 1), setting.properties));
    int64_t minutes = value == "off" ? 0 : TRY(parse_integer(value, 0, 1'000'000));
    service.supervision.critical_window = std::chrono::minutes(minutes);
  }
  return {};
}

Result<> parse_onrestart(ServiceConfig& service, const Setting& setting) {
  ActionConfig& action = service.supervision.onrestart;
  if (action.commands.empty()) action.where = setting.where;
  Setting command = setting;
  command.keyword = setting.words[0];
  command.words = setting.words.subspan(1);
  return parse_command(action, command);
}

Result<> parse_restart_period(ServiceConfig& service, const Setting& setting) {
  service.supervision.restart_period = TRY(parse_period(setting));
  return {};
}

Result<> parse_timeout_period(ServiceConfig& service, const Setting& setting) {
  service.options.timeout = TRY(parse_period(setting));
  return {};
}

Result<> parse_socket_type(SocketConfig& socket, std::string_view text) {
  constexpr std::pair<std::string_view, int> kTypes[] = {
      {"stream", SOCK_STREAM}, {"dgram", SOCK_DGRAM}, {"seqpacket", SOCK_SEQPACKET}};
  std::vector<std::string_view> parts = split(text, '+');
  for (auto [name, type] : kTypes) {
    if (name == parts[0]) socket.type = type;
  }
  socket.pass_credentials = std::erase(parts, "passcred") != 0;
  std::erase(parts, "listen");  // every socket that can listen does
  if (socket.type != 0 && parts.size() == 1) return {};
  return fail("'{}' is not stream, dgram or seqpacket, with or without +passcred", printable(text));
}

Result<> parse_socket(ServiceConfig& service, const Setting& setting) {
  Words words = setting.words;
  if (words.size() < 3 || words.size() > 6) return fail("expected NAME TYPE MODE [USER [GROUP]]");
  TRY(check_name(words[0]));
  SocketConfig socket{.name = words[0]};
  TRY(parse_socket_type(socket, words[1]));
  std::optional<mode_t> mode = to_number<mode_t>(words[2], 8);
  if (!mode || *mode > 0777) return fail("'{}' is not a mode such as 660", printable(words[2]));
  socket.mode = *mode;
  if (words.size() > 3) socket.user = words[3];
  if (words.size() > 4) socket.group = words[4];
  if (words.size() > 5) setting.ignore_as_android_only("a socket's security context");
  service.supervision.sockets.push_back(std::move(socket));
  return {};
}

Result<> parse_setenv(ServiceConfig& service, const Setting& setting) {
  Words words = setting.words;
  if (words.size() != 2 || words[0].find('=') != std::string::npos) {
    return fail("expected NAME VALUE, with quotes around a value that has spaces");
  }
  service.options.env.push_back(TRY(parse_env(words[0] + "=" + words[1])));
  return {};
}

Result<> parse_namespace(ServiceConfig& service, const Setting& setting) {
  for (const std::string& word : setting.words) {
    if (word != "pid" && word != "mnt") {
      return fail("'{}' is not pid or mnt{}", printable(word),
                  word == "net" ? "; write 'network none'" : "");
    }
    (word == "pid" ? service.own_pids : service.own_mounts) = true;
  }
  return {};
}

Result<> parse_enter_namespace(ServiceConfig& service, const Setting& setting) {
  if (setting.words.size() != 2 || setting.words[0] != "net") return fail("expected: net PATH");
  std::string path = TRY(parse_host_path(setting.words[1], setting.folder));
  service.options.network = Network{Network::kJoin, path};
  return {};
}

Result<> parse_memory_limit(ServiceConfig& service, const Setting& setting) {
  service.options.memory = TRY(parse_nonzero_bytes(text_of(setting)));
  return {};
}

Result<> parse_memory_percent(ServiceConfig& service, const Setting& setting) {
  service.memcg.limit_percent = TRY(parse_integer(text_of(setting), 1, 100));
  return {};
}

Result<> parse_memory_property(ServiceConfig& service, const Setting& setting) {
  TRY(check_property_name(text_of(setting)));
  service.memcg.limit_property = text_of(setting);
  return {};
}

Result<> parse_soft_limit(ServiceConfig& service, const Setting& setting) {
  service.memcg.soft_limit = TRY(parse_bytes(text_of(setting)));
  return {};
}

Result<> parse_swappiness(ServiceConfig& service, const Setting& setting) {
  service.memcg.swappiness = TRY(parse_integer(text_of(setting), 0, 200));
  return {};
}

constexpr Keyword<ServiceConfig> kServiceKeywords[] = {
    {"class", parse_class},
    {"disabled", set_supervision<&Supervision::disabled>, Takes::kNothing},
    {"oneshot", set_supervision<&Supervision::oneshot>, Takes::kNothing},
    {"critical", parse_critical, Takes::kEither},
    {"onrestart", parse_onrestart},
    {"restart_period", parse_restart_period},
    {"timeout_period", parse_timeout_period},
    {"override", set_flag<ServiceConfig, &ServiceConfig::overrides>, Takes::kNothing},
    {"socket", parse_socket},
    {"setenv", parse_setenv},
    {"namespace", parse_namespace},
    {"enter_namespace", parse_enter_namespace},
    {"memcg.limit_in_bytes", parse_memory_limit},
    {"memcg.limit_percent", parse_memory_percent},
    {"memcg.limit_property", parse_memory_property},
    {"memcg.soft_limit_in_bytes", parse_soft_limit},
    {"memcg.swappiness", parse_swappiness},
};

Result<> parse_service_line(ServiceConfig& service, const Setting& setting) {
  service.source += fmt::format("\n{} {}", setting.keyword, quote_rc(setting.words));
  if (setting.keyword != "zygote") return parse_service_option(service, setting, {});
  service.zygote = setting.words[0];  // with any other number of words, it begins a section
  return {};
}

}  // namespace

Result<> parse_service_option(ServiceConfig& service, const Setting& setting, Names known) {
  if (TRY(try_keywords(service, kServiceKeywords, setting, known))) return {};
  if (!android_only::is_option(setting.keyword)) {
    return parse_job_option(service.options, setting, std::move(known));
  }
  setting.ignore_as_android_only(fmt::format("the option '{}'", setting.keyword));
  return {};
}

Result<Section> begin_service(Config& config, const Setting& header) {
  Words words = header.words;
  if (words.size() < 2) return fail("expected: service NAME PROGRAM [ARG...]");
  TRY(context(check_name(words[0]), "service"));
  for (const std::string& word : words) TRY(check_expansions(word));
  ServiceConfig service{.name = words[0],
                        .command = {words.begin() + 1, words.end()},
                        .folder = header.folder,
                        .source = header.folder + "\n" + quote_rc(words),
                        .where = header.where};
  return std::bind_front(parse_service_line,
                         std::ref(config.services.emplace_back(std::move(service))));
}

}  // namespace brood::rc

#include "shim/protocol/request.h"

#include <nlohmann/json.hpp>

#include "base/base64.h"
#include "base/channel.h"
#include "base/json.h"
#include "base/text.h"
#include "policy/added_preloads.h"
#include "policy/options.h"

namespace brood::protocol {
namespace {

Failure wrong_type(const Json& value, std::string_view wanted) {
  return fail("expected {}, got {}", wanted, value.type_name());
}

Result<std::string> decode(const Json& value) {
  if (!value.is_string()) return wrong_type(value, "a base64 string");
  std::optional<std::string> bytes = from_base64(value.get_ref<const std::string&>());
  if (!bytes) return fail("not valid base64");
  return *std::move(bytes);
}

// A string, or {"base64": "..."} for bytes that are not UTF-8.
Result<std::string> to_bytes(const Json& value) {
  if (value.is_string()) return value.get<std::string>();
  if (value.is_object() && value.size() == 1 && value.contains("base64")) {
    return decode(value["base64"]);
  }
  return wrong_type(value, "a string");
}

Json from_bytes(const std::string& bytes) {
  return is_utf8(bytes) ? Json(bytes) : Json{{"base64", to_base64(bytes)}};
}

Result<std::string> to_scalar(const Json& value) {
  return value.is_number() ? value.dump() : to_bytes(value);
}

Result<bool> to_flag(const Json& value) {
  if (!value.is_boolean()) return wrong_type(value, "true or false");
  return value.get<bool>();
}

Result<TenantName> to_tenant(const Json& value) { return TenantName::parse(TRY(to_bytes(value))); }
Result<int> to_signal(const Json& value) { return parse_signal(TRY(to_scalar(value))); }

Result<std::vector<int>> to_stdio_numbers(const Json& value) {
  std::vector<int> numbers;
  for (int fd = 0; fd < 3 && value.is_array(); ++fd) {
    if (std::find(value.begin(), value.end(), fd) != value.end()) numbers.push_back(fd);
  }
  if (value.is_array() && numbers.size() == value.size()) return numbers;
  return fail("expected an array of some of 0, 1 and 2");
}

// Reads a request's members, and notices those that nobody asked for.
class Fields {
 public:
  Fields(const Json& object, std::string_view zygote)
      : top_(&object, "", &outcome_), zygote_(zygote) {}

  std::string_view usual_zygote() const { return zygote_; }
  json::Field operator[](std::string_view name) const { return top_[name]; }

  // Leaves `into` as it is if the member is missing or null, or an earlier one was refused.
  template <class T, class Convert>
  void read(std::string_view name, T& into, Convert convert) {
    json::Field field = top_[known_.emplace_back(name)];
    if (!field || !outcome_) return;
    if (auto value = field.accept(convert(field.json()))) into = std::move(*value);
  }

  template <class T, class Convert>
  void require(std::string_view name, T& into, Convert convert) {
    read(name, into, convert);
    if (!top_[name]) top_[name].refuse("missing");
  }

  Result<> outcome() const {
    if (!outcome_) return outcome_;
    for (const auto& [name, value] : top_.json().items()) {
      if (std::find(known_.begin(), known_.end(), name) != known_.end()) continue;
      return fail("unknown field '{}'{}", printable(name),
                  find_option(name) ? " (it belongs in \"options\")" : did_you_mean(name, known_));
    }
    return {};
  }

 private:
  Result<> outcome_;
  json::Field top_;
  std::string_view zygote_;
  std::vector<std::string_view> known_ = {"op", "tag"};
};

// Bounds what one request can make the daemon copy and a spare hold.
class Budget {
 public:
  Result<> spend(std::string_view text) {
    if (++strings_ > kMaxStrings) return fail("more than the limit of {} strings", kMaxStrings);
    bytes_ += text.size();
    if (bytes_ <= kMaxArgumentBytes) return {};
    return fail("arguments and options are longer than the limit of {} bytes", kMaxArgumentBytes);
  }

 private:
  size_t strings_ = 0;
  size_t bytes_ = 0;
};

Result<std::vector<std::string>> to_argv(const Json& value, Budget& budget) {
  if (!value.is_array()) return wrong_type(value, "an array of strings");
  std::vector<std::string> argv;
  for (const Json& item : value) {
    std::string word = TRY(context(to_bytes(item), "item {}", argv.size()));
    if (word.find('\0') != std::string::npos) return fail("item {} holds a NUL byte", argv.size());
    TRY(budget.spend(word));
    argv.push_back(std::move(word));
  }
  return argv;
}

Result<std::vector<std::string>> option_texts(const Option& option, const Json& value) {
  std::vector<std::string> texts;
  if (value.is_array() && option.form != Option::kSingle) {
    for (const Json& item : value) texts.push_back(TRY(to_scalar(item)));
    if (option.form == Option::kList) texts = {join(texts, " ")};
  } else if (value.is_number() && option.name == "umask") {
    return fail("write it as a string of octal digits, such as \"022\"");
  } else if (!value.is_null()) {
    texts.push_back(TRY(to_scalar(value)));
  }
  return texts;
}

Result<Description> to_options(const Json& value, Budget& budget) {
  if (!value.is_object()) return wrong_type(value, "an object");
  Description options;
  for (const auto& [name, setting] : value.items()) {
    const Option* option = find_option(name);
    if (option == nullptr) return unknown_option(name);
    for (const std::string& text : TRY(context(option_texts(*option, setting), "{}", name))) {
      TRY(budget.spend(text));
      TRY(set_option(options, *option, text, ""));
    }
  }
  return options;
}

Operation parse_run(Fields& fields) {
  Run run{.zygote = std::string(fields.usual_zygote())};
  Budget budget;
  std::optional<std::string> text;
  std::optional<std::string> bytes;
  fields.read("zygote", run.zygote, to_bytes);
  fields.read("tenant", run.tenant, to_tenant);
  fields.read("argv", run.argv, [&](const Json& value) { return to_argv(value, budget); });
  fields.read("options", run.options, [&](const Json& value) { return to_options(value, budget); });
  fields.read("capture", run.capture, to_flag);
  fields.read("stdin", text, to_bytes);
  fields.read("stdin_base64", bytes, decode);
  fields.read("sockets_as_pipes", run.sockets_as_pipes, to_flag);
  fields.read("learn", run.learn, to_flag);
  fields.read("explain", run.explain, to_flag);
  fields.read("terminal", run.terminal, to_stdio_numbers);
  if (text && bytes) fields["stdin"].refuse("give it as text or as base64, not both");
  if ((text || bytes) && !run.capture) fields["stdin"].refuse("needs \"capture\": true");
  if (text || bytes) run.input = std::move(text ? *text : *bytes);
  return run;
}

Operation parse_kill(Fields& fields) {
  Kill kill;
  fields.read("id", kill.id, to_scalar);
  fields.read("signal", kill.signal, to_signal);
  fields.read("group", kill.whole_group, to_flag);
  return kill;
}

Operation parse_remove_tenant(Fields& fields) {
  std::optional<TenantName> name;
  fields.require("tenant", name, to_tenant);
  return name ? Operation(RemoveTenant{*name}) : Operation();
}

Operation parse_getprop(Fields& fields) {
  GetProperty request;
  fields.read("name", request.name, to_scalar);
  return request;
}

Operation parse_setprop(Fields& fields) {
  SetProperty request;
  fields.require("name", request.name, to_scalar);
  fields.require("value", request.value, to_scalar);
  return request;
}

Result<std::string> to_name(const Json& value) {
  std::string name = TRY(to_scalar(value));
  TRY(check_name(name));
  return name;
}

Result<std::vector<std::string>> to_preloads(const Json& value) {
  Budget budget;
  std::vector<std::string> entries = TRY(to_argv(value, budget));
  TRY(check_added_preloads(entries));
  return entries;
}

Operation parse_add_zygote(Fields& fields) {
  AddZygote request;
  fields.read("tenant", request.tenant, to_tenant);
  fields.require("name", request.name, to_name);
  fields.require("parent", request.parent, to_name);
  fields.read("preload", request.preload, to_preloads);
  return request;
}

Operation parse_remove_zygote(Fields& fields) {
  RemoveZygote request;
  fields.read("tenant", request.tenant, to_tenant);
  fields.require("name", request.name, to_name);
  return request;
}

Operation parse_list_zygotes(Fields& fields) {
  ListZygotes request;
  fields.read("tenant", request.tenant, to_tenant);
  return request;
}

template <class Named>
Operation parse_named(Fields& fields) {
  Named request;
  fields.require("name", request.name, to_scalar);
  return request;
}

template <class Plain>
Operation parse_plain(Fields& /*fields*/) {
  return Plain{};
}

// In the order of Operation's alternatives.
constexpr std::pair<std::string_view, Operation (*)(Fields&)> kOperations[] = {
    {"run", parse_run},
    {"kill", parse_kill},
    {"status", parse_plain<Status>},
    {"ps", parse_plain<ListJobs>},
    {"tenants", parse_plain<ListTenants>},
    {"metrics", parse_plain<GetMetrics>},
    {"remove-tenant", parse_remove_tenant},
    {"reload", parse_plain<Reload>},
    {"getprop", parse_getprop},
    {"setprop", parse_setprop},
    {"start", parse_named<Start>},
    {"stop", parse_named<Stop>},
    {"restart", parse_named<Restart>},
    {"add-zygote", parse_add_zygote},
    {"remove-zygote", parse_remove_zygote},
    {"zygotes", parse_list_zygotes},
};
static_assert(std::size(kOperations) == std::variant_size_v<Operation>);

Result<Operation> parse_line(std::string_view line, std::string_view zygote, std::string& tag) {
  Json request = TRY(parse_json(line));
  if (!request.is_object()) return context<Operation>(wrong_type(request, "an object"), "request");
  if (request.contains("tag")) {
    std::string text = json_text(request["tag"]);
    if (text.size() > kMaxTagBytes) return fail("tag: longer than the limit of {}", kMaxTagBytes);
    tag = text;
  }
  std::vector<std::string_view> names;
  for (auto [name, parse] : kOperations) {
    names.push_back(name);
    if (!request["op"].is_string() || request["op"].get_ref<std::string&>() != name) continue;
    Fields fields(request, zygote);
    Operation operation = parse(fields);
    TRY(fields.outcome());
    return operation;
  }
  return fail("op: {} is not one of {}", printable(json_text(request["op"])), join(names, ", "));
}

void write_run(const Run& run, Json& request) {
  request["zygote"] = from_bytes(run.zygote);
  if (run.tenant) request["tenant"] = run.tenant->str();
  for (const std::string& word : run.argv) request["argv"].push_back(from_bytes(word));
  for (const Option& option : all_options()) {
    for (const std::string& text : option.show(run.options)) {
      Json& member = request["options"][std::string(option.name)];
      (option.repeatable() ? member.emplace_back() : member) = from_bytes(text);
    }
  }
  if (run.capture) request.update({{"capture", true}, {"stdin", from_bytes(run.input)}});
  if (run.sockets_as_pipes) request["sockets_as_pipes"] = true;
  if (run.learn) request["learn"] = true;
  if (run.explain) request["explain"] = true;
  if (!run.terminal.empty()) request["terminal"] = run.terminal;
}

}  // namespace

Request parse_request(std::string_view line, std::string_view zygote) {
  Request request;
  request.operation = parse_line(line, zygote, request.tag);
  return request;
}

std::string request_line(const Operation& operation, std::string_view tag) {
  Json request = {{"op", kOperations[operation.index()].first}};
  if (!tag.empty()) request["tag"] = tag;
  std::visit(
      Overloaded{
          [&](const Run& run) { write_run(run, request); },
          [&](const Kill& kill) {
            if (kill.id) request["id"] = from_bytes(*kill.id);
            request.update({{"signal", kill.signal}, {"group", kill.whole_group}});
          },
          [&](const RemoveTenant& remove) { request["tenant"] = remove.name.str(); },
          [&](const GetProperty& get) {
            if (get.name) request["name"] = from_bytes(*get.name);
          },
          [&](const SetProperty& set) {
            request.update({{"name", from_bytes(set.name)}, {"value", from_bytes(set.value)}});
          },
          [&](const AddZygote& add) {
            if (add.tenant) request["tenant"] = add.tenant->str();
            request.update({{"name", from_bytes(add.name)}, {"parent", from_bytes(add.parent)}});
            for (const auto& entry : add.preload) request["preload"].push_back(from_bytes(entry));
          },
          [&](const auto& other) {
            if constexpr (requires { other.tenant; }) {
              if (other.tenant) request["tenant"] = other.tenant->str();
            }
            if constexpr (requires { other.name; }) request["name"] = from_bytes(other.name);
          },
      },
      operation);
  return json_text(request) + '\n';
}

}  // namespace brood::protocol

#include "cgroups/unit_properties.h"

#include <algorithm>
#include <climits>
#include <map>

#include "base/files.h"
#include "base/paths.h"
#include "base/text.h"
#include "cgroups/cpu_list.h"

namespace brood::cgroups {
namespace {

using systemd::Property;
using Value = decltype(Property::value);

constexpr uint64_t kInfinity = UINT64_MAX;
constexpr uint64_t kMicroseconds = 1'000'000;

// ---- From annotations ----

// Takes a quoted string off the front of `rest`.
std::optional<std::string> take_quoted(std::string_view& rest) {
  if (!rest.starts_with('\'') && !rest.starts_with('"')) return std::nullopt;
  std::string text;
  for (size_t at = 1; at < rest.size(); ++at) {
    if (rest[at] == rest[0]) {
      rest = trim(rest.substr(at + 1));
      return text;
    }
    if (rest[at] == '\\' && at + 1 < rest.size()) ++at;
    text += rest[at];
  }
  return std::nullopt;
}

std::optional<Value> parse_texts(std::string_view rest) {
  std::vector<std::string> texts;
  for (rest = trim(rest); !rest.empty(); rest = trim(rest.substr(rest.empty() ? 0 : 1))) {
    std::optional<std::string> text = take_quoted(rest);
    if (!text || !(rest.empty() || rest.starts_with(','))) return std::nullopt;
    texts.push_back(*text);
  }
  return texts;
}

template <class T>
std::optional<Value> parse_integer(std::string_view digits) {
  std::optional<T> number = to_number<T>(digits);
  return number ? std::optional<Value>(*number) : std::nullopt;
}

// "uint64 5" or "@t 5" as its type and its digits. The type may be missing.
std::pair<std::string_view, std::string_view> split_type(std::string_view text) {
  size_t space = text.find(' ');
  if (space == std::string_view::npos) return {"int32", text};
  return {text.substr(0, space), trim(text.substr(space))};
}

std::optional<Value> parse_value(std::string_view text) {
  if (text == "true" || text == "false") return text == "true";
  if (text.starts_with("@as ")) text = trim(text.substr(4));
  if (text.starts_with('[') && text.ends_with(']'))
    return parse_texts(text.substr(1, text.size() - 2));
  if (std::string_view rest = text; auto quoted = take_quoted(rest)) {
    return rest.empty() ? std::optional<Value>(*quoted) : std::nullopt;
  }
  auto [type, digits] = split_type(text);
  if (type == "int32" || type == "@i") return parse_integer<int32_t>(digits);
  if (type == "uint32" || type == "@u") return parse_integer<uint32_t>(digits);
  if (type == "int64" || type == "@x") return parse_integer<int64_t>(digits);
  if (type == "uint64" || type == "@t") return parse_integer<uint64_t>(digits);
  return std::nullopt;
}

// "1.5" or "uint32 2", in microseconds.
std::optional<Value> parse_seconds(std::string_view text) {
  std::vector<std::string_view> parts = split(split_type(text).second, '.');
  if (parts.empty() || parts.size() > 2) return std::nullopt;
  std::string fraction(parts.size() == 2 ? parts[1] : "");
  fraction.resize(6, '0');
  return parts[0].empty() ? std::nullopt
                          : parse_integer<uint64_t>(std::string(parts[0]) + fraction);
}

// ---- From limits ----

constexpr std::pair<std::string_view, const char*> kAmounts[] = {
    {"memory.min", "MemoryMin"},
    {"memory.low", "MemoryLow"},
    {"memory.high", "MemoryHigh"},
    {"memory.max", "MemoryMax"},
    {"memory.swap.max", "MemorySwapMax"},
    {"memory.limit_in_bytes", "MemoryMax"},
    {"pids.max", "TasksMax"}};

std::optional<uint64_t> to_amount(std::string_view text) {
  return text == "max" || text == "-1" ? kInfinity : to_number<uint64_t>(text);
}

// Turns one written setting after another into properties.
class Translator {
 public:
  explicit Translator(const ContainerGroup& group) : group_(group) {}

  Result<> take(const std::string& file, std::string_view text) {
    const auto* amount =
        std::ranges::find_if(kAmounts, [&](auto& each) { return each.first == file; });
    if (amount != std::end(kAmounts)) {
      uint64_t least = file == "pids.max" || file == "memory.max" || file == "memory.high" ? 1 : 0;
      known[amount->second] = std::max(TRY(number(file, text)), least);
    } else if (file.starts_with("cpu.")) {
      return take_cpu(file, text);
    } else if (file == "cpuset.cpus" || file == "cpuset.mems") {
      known[file == "cpuset.cpus" ? "AllowedCPUs" : "AllowedMemoryNodes"] = TRY(mask(file));
    } else if (file == "io.weight" || file == "io.bfq.weight") {
      take_io_weight(file == "io.bfq.weight", text);
    } else if (file == "memory.zswap.max") {
      recent["MemoryZSwapMax"] = TRY(number(file, text));
    }
    return {};
  }

  std::map<std::string, Value> known;
  // An older systemd refuses these, and then leaves their files alone.
  std::map<std::string, Value> recent;

 private:
  Result<std::string> read(const std::string& file) const {
    const Place* place = group_.find(file.substr(0, file.find('.')));
    if (!place) return fail("the container has no {}", file);
    return std::string(trim(TRY(read_file(join_path(place->path, file)))));
  }

  // The kernel takes other forms too, such as "1G", and then shows a plain number.
  Result<uint64_t> number(const std::string& file, std::string_view text = "") const {
    std::optional<uint64_t> amount = to_amount(text);
    if (!amount) amount = to_amount(TRY(read(file)));
    if (!amount) return fail("{} holds no number", file);
    return *amount;
  }

  Result<std::vector<uint8_t>> mask(const std::string& file) const {
    std::vector<uint8_t> bytes;
    std::string list = TRY(read(file));
    CpuSet set = list.empty() ? CpuSet() : TRY(parse_cpu_list(list));
    for (size_t bit = 0; bit < set.size(); ++bit) {
      if (!set[bit]) continue;
      bytes.resize(bit / CHAR_BIT + 1);
      bytes.back() |= 1U << bit % CHAR_BIT;
    }
    return bytes;
  }

  Result<> take_cpu(const std::string& file, std::string_view text) {
    if (file == "cpu.shares") {
      known["CPUShares"] = TRY(number(file));
    } else if (file == "cpu.idle" && text == "1") {
      if (group_.is_v2()) recent["CPUWeight"] = uint64_t{0};
    } else if (file.starts_with("cpu.weight") || (file == "cpu.idle" && group_.is_v2())) {
      known["CPUWeight"] = TRY(number("cpu.weight", file == "cpu.weight" ? text : ""));
    } else if (file == "cpu.cfs_quota_us" || file == "cpu.cfs_period_us") {
      take_quota(TRY(number("cpu.cfs_quota_us")), TRY(number("cpu.cfs_period_us")));
    } else if (file == "cpu.max") {
      std::string now = TRY(read(file));
      std::vector<std::string_view> words = split(text, ' ');
      take_quota(to_amount(words[0]).value_or(kInfinity),
                 to_amount(words.size() > 1 ? words.back() : split(now, ' ').back()).value_or(1));
    }
    return {};
  }

  // systemd keeps whole percents, and would round down at a reload.
  void take_quota(uint64_t quota, uint64_t period) {
    known["CPUQuotaPeriodUSec"] = period;
    known["CPUQuotaPerSecUSec"] = quota == kInfinity
                                      ? kInfinity
                                      : (quota * 100 + period - 1) / period * (kMicroseconds / 100);
  }

  // systemd leaves the weights of single devices alone. It gives BFQ 1000 for its own 10000.
  void take_io_weight(bool is_bfq, std::string_view text) {
    if (text.starts_with("default ")) text.remove_prefix(8);
    if (std::optional<uint64_t> weight = to_number<uint64_t>(text)) {
      known["IOWeight"] = is_bfq && *weight > 100 ? 100 + (*weight - 100) * 11 : *weight;
    }
  }

  const ContainerGroup& group_;
};

}  // namespace

Result<Property> parse_property(std::string name, std::string_view text) {
  auto is_letter = [](unsigned char c) { return isalpha(c) != 0; };
  if (name.empty() || !std::ranges::all_of(name, is_letter)) return fail("is no property's name");
  bool in_seconds = name.size() > 3 && name.ends_with("Sec") && !name.ends_with("USec");
  if (in_seconds) name.insert(name.size() - 3, "U");
  std::optional<Value> value = (in_seconds ? parse_seconds : parse_value)(trim(text));
  if (value) return Property{name, *value};
  return fail("'{}' is not {}", printable(text),
              in_seconds ? "a number of seconds" : "like true, 5, uint64 5, 'word' or ['a', 'b']");
}

Result<> report_limits(const ContainerGroup& group, const Resources::Pairs& written) {
  if (group.unit.empty()) return {};
  Translator translator(group);
  for (const auto& [file, text] : written) TRY(translator.take(file, trim(text)));
  std::vector<Property> properties;
  for (const auto& [name, value] : translator.known) properties.push_back({name, value});
  Result<> told = systemd::set_properties(group.unit, properties);
  // A lower limit on memory may just have ended the container.
  if (!told && told.error().code != ENOENT) return context(told, "systemd");
  for (const auto& [name, value] : translator.recent) {
    std::ignore = systemd::set_properties(group.unit, {{name, value}});
  }
  return {};
}

}  // namespace brood::cgroups

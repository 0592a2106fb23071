#include "policy/values.h"

#include <algorithm>
#include <csignal>
#include <cstring>
#include <optional>
#include <set>
#include <span>

#include "base/text.h"

namespace brood {
namespace {

struct Unit {
  std::string_view spellings;  // the first is the one that Brood prints
  uint64_t factor;
};

constexpr Unit kSizeUnits[] = {
    {"T TB TiB Ti", 1ULL << 40}, {"G GB GiB Gi", 1 << 30}, {"M MB MiB Mi", 1 << 20},
    {"K KB KiB Ki", 1 << 10},    {" B byte bytes", 1},
};
constexpr Unit kTimeUnits[] = {
    {"d day days", 86'400'000'000},
    {"h hr hour hours", 3'600'000'000},
    {"min m minute minutes", 60'000'000},
    {"s sec secs second seconds", 1'000'000},
    {"ms msec", 1000},
    {"us usec \u00B5s", 1},
};
constexpr Unit kCpuUnits[] = {{"", 1000}, {"m", 1}};

// A decimal number and one of `units`, as a count of the smallest unit, rounded up.
std::optional<uint64_t> parse_quantity(std::string_view text, std::span<const Unit> units) {
  text = trim(text);
  std::string_view number = text.substr(0, text.find_first_not_of("0123456789."));
  std::string spelling = lower_case(trim(text.substr(number.size())));
  auto unit = std::find_if(units.begin(), units.end(), [&](const Unit& candidate) {
    std::vector<std::string_view> known = split(candidate.spellings, ' ');
    return std::any_of(known.begin(), known.end(),
                       [&](std::string_view word) { return lower_case(word) == spelling; });
  });
  std::vector<std::string_view> parts = split(number, '.');
  std::optional<uint64_t> digits = to_number<uint64_t>(join(parts, ""));
  if (unit == units.end() || !digits || parts.size() > 2 || number.size() > 20) return std::nullopt;

  __uint128_t divisor = 1;
  for (size_t i = 0; parts.size() == 2 && i < parts[1].size(); ++i) divisor *= 10;
  __uint128_t count = (static_cast<__uint128_t>(*digits) * unit->factor + divisor - 1) / divisor;
  if (count > (1ULL << 62)) return std::nullopt;
  return static_cast<uint64_t>(count);
}

std::string quantity_text(uint64_t count, std::span<const Unit> units) {
  for (const Unit& unit : units) {
    if (count >= unit.factor && count % unit.factor == 0) {
      return fmt::format("{}{}", count / unit.factor, split(unit.spellings, ' ')[0]);
    }
  }
  return "0";
}

Failure not_a(std::string_view text, std::string_view what) {
  bool has_comma = text.find(',') != std::string_view::npos;
  return fail("'{}' is not {}{}", printable(text), what,
              has_comma ? " (write decimals with a point, and thousands without a separator)" : "");
}

}  // namespace

Result<Bytes> parse_bytes(std::string_view text) {
  std::optional<uint64_t> count = parse_quantity(text, kSizeUnits);
  if (!count) return not_a(text, "a size such as 64K, 256M or 2G");
  return Bytes{*count};
}

Result<Duration> parse_duration(std::string_view text) {
  constexpr uint64_t kTenYears = 3650 * kTimeUnits[0].factor;
  std::optional<uint64_t> count = parse_quantity(text, kTimeUnits);
  if (!count) return not_a(text, "a duration with a unit, such as 500ms or 2s");
  if (*count == 0 || *count > kTenYears) return not_a(text, "between 1us and 3650d");
  return Duration(*count);
}

Result<CpuShare> parse_cpu_share(std::string_view text) {
  std::optional<uint64_t> count = parse_quantity(text, kCpuUnits);
  if (!count || *count < 10 || *count > 8'192'000) {
    return not_a(text, "a number of CPUs from 0.01 to 8192");
  }
  return CpuShare{static_cast<uint32_t>(*count)};
}

Result<CpuList> parse_cpu_list(std::string_view text) {
  Failure bad = fail("'{}' is not a CPU list such as 0-2,5", printable(text));
  if (text.size() > 4096) return bad;
  std::set<uint32_t> cpus;
  for (std::string_view range : split(text, ',')) {
    std::vector<std::string_view> ends = split(range, '-');
    std::optional<uint32_t> first = to_number<uint32_t>(trim(ends.front()));
    std::optional<uint32_t> last = to_number<uint32_t>(trim(ends.back()));
    if (ends.size() > 2 || !first || !last || *first > *last || *last >= 8192) return bad;
    for (uint32_t cpu = *first; cpu <= *last; ++cpu) {
      if (!cpus.insert(cpu).second) return fail("CPU {} is listed twice", cpu);
    }
  }
  return CpuList{{cpus.begin(), cpus.end()}};
}

Result<int64_t> parse_integer(std::string_view text, int64_t least, int64_t most) {
  std::string_view digits = trim(text);
  if (digits.starts_with('+')) digits.remove_prefix(1);
  std::optional<int64_t> number = to_number<int64_t>(digits);
  if (number && *number >= least && *number <= most) return *number;
  return not_a(text, fmt::format("a whole number from {} to {}", least, most));
}

Result<int> parse_signal(std::string_view text) {
  std::string name = lower_case(text);
  if (name.starts_with("sig")) name.erase(0, 3);
  for (int number = 1; number < NSIG; ++number) {
    const char* known = sigabbrev_np(number);
    if (text == std::to_string(number) || (known && lower_case(known) == name)) return number;
  }
  return fail("'{}' is not a signal such as TERM or 15", printable(text));
}

std::string to_string(Bytes size) { return quantity_text(size.count, kSizeUnits); }
std::string to_string(Duration duration) { return quantity_text(duration.count(), kTimeUnits); }
std::string to_string(CpuShare share) { return fmt::format("{}", share.millicpus / 1000.0); }

std::string to_string(const CpuList& list) {
  std::vector<std::string> ranges;
  for (size_t first = 0, last = 0; first < list.cpus.size(); first = ++last) {
    while (last + 1 < list.cpus.size() && list.cpus[last + 1] == list.cpus[last] + 1) ++last;
    ranges.push_back(first == last ? std::to_string(list.cpus[first])
                                   : fmt::format("{}-{}", list.cpus[first], list.cpus[last]));
  }
  return join(ranges, ",");
}

Result<> check_name(std::string_view name) {
  auto may_start = [](char c) {
    return (c >= 'a' && c <= 'z') || (c >= 'A' && c <= 'Z') || (c >= '0' && c <= '9') || c == '_';
  };
  auto may_follow = [&](char c) { return may_start(c) || c == '.' || c == '-'; };
  if (!name.empty() && name.size() <= 64 && may_start(name[0]) &&
      std::all_of(name.begin(), name.end(), may_follow)) {
    return {};
  }
  return fail(
      "'{}' is not a name: use 1 to 64 letters, digits, '.', '_' and '-', "
      "starting with neither '.' nor '-'",
      printable(name, 80));
}

Result<TenantName> TenantName::parse(std::string_view text) {
  TRY(check_name(text));
  return TenantName(text);
}

}  // namespace brood

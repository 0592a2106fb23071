#include "shim/protocol/android.h"

#include <arpa/inet.h>

#include <algorithm>
#include <set>

#include "base/text.h"
#include "policy/options.h"

namespace brood::protocol::android {
namespace {

constexpr size_t kMostCountDigits = 20;

std::optional<std::string_view> take_line(std::string_view& rest) {
  size_t end = rest.find_first_of("\r\n");
  if (end == std::string_view::npos) return std::nullopt;
  std::string_view line = rest.substr(0, end);
  rest.remove_prefix(end + (rest.substr(end).starts_with("\r\n") ? 2 : 1));
  return line;
}

constexpr std::pair<std::string_view, Query> kQueries[] = {
    {"--query-abi-list", Query::kAbiList},
    {"--get-pid", Query::kPid},
    {"--preload-default", Query::kPreload},
};

// Android's flags, and the values that they give to Brood's options.
struct Translation {
  std::string_view flag;    // one that ends in '=' has a value
  std::string_view option;  // empty for those that concern Android's VM alone
  std::string_view text;    // before the flag's value
};
constexpr Translation kTranslations[] = {
    {"--rlimit=", "rlimit"},
    {"--nice-name=", "nice-name"},
    {"--seinfo=", "env", "ANDROID_SEINFO="},
    {"--app-data-dir=", "env", "ANDROID_APP_DATA_DIR="},
    {"--mount-external-default", "storage", "none"},
    {"--mount-external-read", "storage", "read"},
    {"--mount-external-write", "storage", "write"},
    {"--runtime-args"},
    {"--runtime-flags="},
    {"--target-sdk-version="},
    {"--instruction-set="},
    {"--package-name="},
    {"--disabled-compat-changes="},
    {"--is-top-app"},
};

Result<std::string> parse_id(std::string_view text) {
  return std::to_string(TRY(parse_integer(text, 0, UINT32_MAX - 1)));
}

class Parser {
 public:
  Result<Request> parse(std::string_view rest) {
    take_line(rest);
    std::optional<std::string_view> line;
    while ((line = take_line(rest)) && line != "--") {
      if (line == "--invoke-with") {
        TRY(once(*line));
        TRY(set("invoke-with", take_line(rest).value_or("")));
      } else if (!TRY(take_option(*line))) {
        run_.argv.emplace_back(*line);
        break;
      }
    }
    while ((line = take_line(rest))) run_.argv.emplace_back(*line);
    if (query_ && !run_.argv.empty()) return fail("a query takes no arguments");
    if (query_) return *query_;
    settle_groups();
    return std::move(run_);
  }

 private:
  // Returns whether `word` is an option.
  Result<bool> take_option(std::string_view word) {
    size_t equals = word.find('=');
    std::string_view flag = word.substr(0, equals == std::string_view::npos ? equals : equals + 1);
    std::string_view value = word.substr(flag.size());
    for (auto [name, query] : kQueries) {
      if (name != flag) continue;
      query_ = query;
      return true;
    }
    for (auto [name, option, text] : kTranslations) {
      if (name != flag) continue;
      if (option == "nice-name" || name == "--seinfo=") TRY(once(flag));
      if (!option.empty()) TRY(set(option, std::string(text).append(value)));
      return true;
    }
    return context(take_credential(flag, value), "{}", printable(word));
  }

  Result<bool> take_credential(std::string_view flag, std::string_view value) {
    if (flag == "--setuid=") {
      run_.options.user = TRY(parse_id(value));
    } else if (flag == "--setgid=") {
      gid_ = TRY(parse_id(value));
    } else if (flag == "--setgroups=") {
      for (std::string_view id : split(value, ',')) {
        if (!value.empty()) groups_.push_back(TRY(parse_id(id)));
      }
    } else if (flag == "--capabilities=") {
      auto is_zero = [](std::string_view set) { return to_number<uint64_t>(set) == 0U; };
      if (!std::ranges::all_of(split(value, ','), is_zero)) {
        return fail("no request may ask for capabilities");
      }
    } else {
      return false;
    }
    TRY(once(flag));
    return true;
  }

  void settle_groups() {
    if (!gid_ && groups_.empty()) return;
    constexpr const char* kNoGroup = "65534";
    groups_.insert(groups_.begin(), gid_.value_or(run_.options.user.value_or(kNoGroup)));
    run_.options.groups = std::move(groups_);
  }

  Result<> once(std::string_view flag) {
    return seen_.insert(flag).second ? Result<>() : fail("{} is given twice", flag);
  }

  Result<> set(std::string_view option, std::string_view text) {
    return set_option(run_.options, *find_option(option), text, "");
  }

  Run run_;
  std::optional<Query> query_;
  std::optional<std::string> gid_;
  std::vector<std::string> groups_;
  std::set<std::string_view> seen_;
};

}  // namespace

bool starts_request(std::string_view stream) {
  size_t digits = stream.substr(0, kMostCountDigits + 1).find_first_not_of("0123456789");
  return digits != 0 && digits != std::string_view::npos &&
         (stream[digits] == '\n' || stream[digits] == '\r');
}

Result<std::optional<size_t>> measure_request(std::string_view stream) {
  std::string_view window = stream.substr(0, kMaxBytes);
  std::string_view rest = window;
  size_t count = to_number<size_t>(take_line(rest).value_or("")).value_or(SIZE_MAX);
  if (count > kMaxArguments) return fail("more than the limit of {} arguments", kMaxArguments);
  while (count > 0 && take_line(rest)) --count;
  if (count == 0) return window.size() - rest.size();
  if (window.size() < kMaxBytes) return std::nullopt;
  return fail("the request is longer than the limit of {} bytes", kMaxBytes);
}

Result<Request> parse_request(std::string_view text) {
  if (text.find('\0') != std::string_view::npos) return fail("an argument holds a NUL byte");
  return Parser().parse(text);
}

std::string number_reply(int32_t number) {
  uint32_t big_endian = htonl(number);
  return {reinterpret_cast<const char*>(&big_endian), sizeof big_endian};
}

std::string started_reply(pid_t pid, bool wrapped) {
  return number_reply(pid) + (wrapped ? '\1' : '\0');
}

std::string text_reply(std::string_view text) {
  return number_reply(static_cast<int32_t>(text.size())).append(text);
}

}  // namespace brood::protocol::android

// The request format of Android's zygote (docs/android.md): a count on a line, then that many
// lines.
#pragma once

#include <sys/types.h>

#include <optional>
#include <string>
#include <variant>

#include "shim/protocol/request.h"

namespace brood::protocol::android {

constexpr size_t kMaxArguments = 16383;
constexpr size_t kMaxBytes = 32 << 10;

enum class Query : uint8_t { kAbiList, kPid, kPreload };
using Request = std::variant<Run, Query>;

// Whether `stream` starts with a count. No JSON request does.
bool starts_request(std::string_view stream);
// The length of that request, or nothing while some of it is still to come. After an error, there
// is no telling where the next one starts.
Result<std::optional<size_t>> measure_request(std::string_view stream);
// A Run names no zygote: the socket decides that.
Result<Request> parse_request(std::string_view text);

std::string started_reply(pid_t pid, bool wrapped);
inline std::string failure_reply() { return started_reply(-1, false); }
std::string number_reply(int32_t number);
std::string text_reply(std::string_view text);

}  // namespace brood::protocol::android

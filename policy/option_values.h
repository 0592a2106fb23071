// The syntax of each option's value. `folder` is where a relative path starts; where it is empty,
// as in a JSON request, a relative path is an error.
#pragma once

#include <string>
#include <string_view>
#include <vector>

#include "policy/description.h"

namespace brood {

Result<Bytes> parse_nonzero_bytes(std::string_view text);
Result<StorageMode> parse_storage(std::string_view text);
Result<std::string> parse_host_path(std::string_view text, std::string_view folder);
Result<std::string> parse_job_path(std::string_view text);
Result<Bind> parse_bind(std::string_view text, std::string_view folder);
Result<Network> parse_network(std::string_view text, std::string_view folder);
// From the narrowest to the widest: each allows all that those before it do.
inline constexpr std::string_view kBuiltInProfiles[] = {"strict", "compute", "default", "debug"};
Result<std::string> parse_profile(std::string_view text, std::string_view folder);
Result<std::string> parse_env(std::string_view text);
Result<std::string> parse_text(std::string_view text);
Result<std::string> parse_word(std::string_view text);
Result<std::vector<std::string>> parse_words(std::string_view text);
Result<mode_t> parse_umask(std::string_view text);
Result<Rlimit> parse_rlimit(std::string_view text);
Result<Capabilities> parse_capabilities(std::string_view text);
Result<IoPriority> parse_ioprio(std::string_view text);
// Words as an rc line has them.
Result<Wrapper> parse_wrapper(std::string_view text, std::string_view folder);

// "nofile", "RLIMIT_NOFILE" or "7".
Result<int> parse_rlimit_resource(std::string_view text);
std::string_view rlimit_name(int resource);

// Each gives text that its parser reads back as the same value.
std::string to_string(StorageMode mode);
std::string to_string(const Bind& bind);
std::string to_string(const Network& network);
std::string to_string(const Rlimit& limit);
std::string to_string(IoPriority priority);
std::string to_string(const Wrapper& wrapper);
std::string to_string(mode_t umask);
inline std::string to_string(int64_t number) { return std::to_string(number); }
inline std::string to_string(const std::string& text) { return text; }
std::string to_string(const std::vector<std::string>& words);

}  // namespace brood

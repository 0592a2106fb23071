// Path names as text, and where Brood's own files are.
#pragma once

#include <string>
#include <string_view>

#include "base/result.h"

namespace brood {

std::string parent_of(std::string_view path);
std::string name_of(std::string_view path);

// `path` if it is absolute, or else `base/path`; either without "." parts and doubled slashes.
// ".." stays, because only the file system knows where it leads.
std::string join_path(std::string_view base, std::string_view path);

// Whether `path` is `folder` or lies beneath it. Both are absolute and clean.
bool is_within(std::string_view path, std::string_view folder);

Result<std::string> real_path(const std::string& path);
Result<std::string> current_directory();

// Finds a program as a shell does, in the colon-separated folders of `search_path`.
Result<std::string> find_program(const std::string& name, std::string_view search_path);

// The folder that holds bin/, lib/ and libexec/brood/, found from the running program.
Result<std::string> install_prefix();
Result<std::string> helper_path(std::string_view name);

}  // namespace brood

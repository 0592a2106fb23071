// What a zygote that a tenant adds may preload. Requests and the state folder keep to it alike.
#pragma once

#include <string>
#include <vector>

#include "base/result.h"

namespace brood {

constexpr size_t kMostAddedPreloads = 64;
constexpr size_t kMostAddedPreloadBytes = 1024;

// Each entry is a name that the zygote looks up, or an absolute path as the tenant's jobs see it.
Result<> check_added_preloads(const std::vector<std::string>& entries);

}  // namespace brood

// Sets of capabilities, and their names.
#pragma once

#include <cstdint>
#include <string>
#include <string_view>

#include "base/result.h"

namespace brood {

struct Capabilities {
  uint64_t bits = 0;  // bit N is capability N

  static constexpr Capabilities only(int capability) { return {1ULL << capability}; }
  constexpr bool has(int capability) const { return (bits >> capability & 1) != 0; }
  bool operator==(const Capabilities&) const = default;
};

// "NET_RAW", "CAP_NET_RAW" or "cap_net_raw".
Result<int> parse_capability(std::string_view name);
std::string capability_name(int capability);
std::string to_string(Capabilities set);

}  // namespace brood

// Text for people: aligned columns, and rounded sizes and times.
#pragma once

#include <cstdint>
#include <string>
#include <vector>

namespace brood {

using Row = std::vector<std::string>;

// The first row is the heading.
std::string format_table(std::vector<Row> rows);
std::string rounded_bytes(uint64_t bytes);
std::string rounded_time(uint64_t microseconds);

}  // namespace brood

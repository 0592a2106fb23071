#include "base/table.h"

#include <fmt/core.h>

#include <algorithm>

#include "base/text.h"

namespace brood {

std::string format_table(std::vector<Row> rows) {
  std::vector<size_t> widths(rows[0].size());
  for (Row& row : rows) {
    for (size_t i = 0; i < row.size(); ++i) {
      row[i] = printable(row[i], kWhole);
      widths[i] = std::max(widths[i], row[i].size());
    }
  }
  std::string text;
  for (const Row& row : rows) {
    for (size_t i = 0; i + 1 < row.size(); ++i) text += fmt::format("{:<{}}  ", row[i], widths[i]);
    text += row.back() + '\n';
  }
  return text;
}

std::string rounded_bytes(uint64_t bytes) {
  auto size = static_cast<double>(bytes);
  for (const char* unit : {"K", "M", "G"}) {
    if ((size /= 1024) < 1000) return fmt::format("{:.3g}{}", size, unit);
  }
  return fmt::format("{:.1f}T", size / 1024);
}

std::string rounded_time(uint64_t microseconds) {
  uint64_t seconds = microseconds / 1'000'000;
  if (seconds == 0) return fmt::format("{}ms", microseconds / 1000);
  if (seconds < 60) return fmt::format("{:.1f}s", static_cast<double>(microseconds) / 1e6);
  if (seconds < 3600) return fmt::format("{}m{:02}s", seconds / 60, seconds % 60);
  return fmt::format("{}h{:02}m", seconds / 3600, seconds / 60 % 60);
}

}  // namespace brood

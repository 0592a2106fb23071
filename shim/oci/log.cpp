#include "shim/oci/log.h"

#include <chrono>

#include "base/files.h"
#include "base/text.h"
#include "shim/oci/json.h"

namespace brood::oci {
namespace {

Fd log_file;
bool log_is_json = false;

void write_entry(std::string_view level, std::string_view message, bool to_stderr_too) {
  std::string text = printable(message, kWhole);  // an engine shows it to its user
  std::string plain = fmt::format("brood-oci: {}{}\n", level == "error" ? "" : "warning: ", text);
  std::string entry =
      log_is_json ? Object().text("level", level).text("msg", text).text("time", timestamp()).line()
      : log_file  ? fmt::format("{} {}", timestamp(), plain)
                  : plain;
  std::ignore = write_all(log_file ? log_file.get() : STDERR_FILENO, entry);
  if (log_file && to_stderr_too) std::ignore = write_all(STDERR_FILENO, plain);
}

}  // namespace

Result<> open_log(const std::string& path, bool json) {
  log_is_json = json;
  if (!path.empty()) log_file = TRY(open_file(path, O_WRONLY | O_CREAT | O_APPEND, 0644));
  return {};
}

void log_warning(std::string_view text) { write_entry("warning", text, false); }
void log_error(std::string_view text) { write_entry("error", text, true); }

// Not gmtime(), which reads the time zone from disk.
std::string timestamp() {
  namespace chrono = std::chrono;
  auto now = chrono::system_clock::now();
  auto midnight = chrono::floor<chrono::days>(now);
  chrono::year_month_day date(midnight);
  chrono::hh_mm_ss time(chrono::nanoseconds(now - midnight));
  return fmt::format("{}-{:02}-{:02}T{:02}:{:02}:{:02}.{:09}Z", static_cast<int>(date.year()),
                     static_cast<unsigned>(date.month()), static_cast<unsigned>(date.day()),
                     time.hours().count(), time.minutes().count(), time.seconds().count(),
                     time.subseconds().count());
}

}  // namespace brood::oci

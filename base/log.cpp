#include "base/log.h"

#include <poll.h>
#include <unistd.h>

#include <atomic>
#include <chrono>

#include "base/files.h"
#include "base/text.h"

namespace brood {
namespace {

constexpr int kPatienceMs = 1000;

std::atomic<bool> may_drop = false;
std::atomic<bool> is_stalled = false;
std::string_view program_name = "brood";
int log_file = -1;
LogFormat log_format = LogFormat::kText;

// Not through the JSON library, which the smallest programs would then carry. `text` is printable,
// so only these two characters need an escape.
std::string json_entry(std::string_view text, Severity severity) {
  std::string escaped;
  for (char c : text) {
    if (c == '"' || c == '\\') escaped += '\\';
    escaped += c;
  }
  return fmt::format(R"({{"level":"{}","msg":"{}","time":"{}"}})",
                     severity == Severity::kError ? "error" : "warning", escaped, timestamp()) +
         '\n';
}

}  // namespace

void log_as(std::string_view program) { program_name = program; }

Result<> log_to(const std::string& path, LogFormat format) {
  log_format = format;
  if (!path.empty()) log_file = TRY(open_file(path, O_WRONLY | O_CREAT | O_APPEND, 0644)).release();
  return {};
}

void drop_lines_that_are_not_read() { may_drop = true; }

bool log_has_room() {
  pollfd log{STDERR_FILENO, POLLOUT, 0};
  is_stalled = TEMP_FAILURE_RETRY(poll(&log, 1, is_stalled ? 0 : kPatienceMs)) == 0;
  return !is_stalled;
}

// One write for each line, so that lines from several processes do not mix. A lost line has nowhere
// to go.
void log_line(std::string_view text, Severity severity) {
  if (may_drop && !log_has_room()) return;
  bool is_error = severity == Severity::kError;
  std::string safe = printable(text, kWhole);
  std::string plain = fmt::format("{}: {}{}\n", program_name, is_error ? "" : "warning: ", safe);
  if (log_format == LogFormat::kJson) {
    (void)write_all(log_file < 0 ? STDERR_FILENO : log_file, json_entry(safe, severity));
  } else if (log_file >= 0) {
    (void)write_all(log_file, fmt::format("{} {}", timestamp(), plain));
  }
  if (log_file < 0 ? log_format == LogFormat::kText : is_error)
    (void)write_all(STDERR_FILENO, plain);
}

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

}  // namespace brood

#include "base/log.h"

#include <poll.h>
#include <unistd.h>

#include <atomic>

#include "base/files.h"
#include "base/text.h"

namespace brood {
namespace {

constexpr int kPatienceMs = 1000;

std::atomic<bool> may_drop = false;
std::atomic<bool> is_stalled = false;

}  // namespace

void drop_lines_that_are_not_read() { may_drop = true; }

bool log_has_room() {
  pollfd log{STDERR_FILENO, POLLOUT, 0};
  is_stalled = TEMP_FAILURE_RETRY(poll(&log, 1, is_stalled ? 0 : kPatienceMs)) == 0;
  return !is_stalled;
}

void log_line(std::string_view text) {
  if (may_drop && !log_has_room()) return;
  // One write, so that lines from several processes do not mix. A lost line has nowhere to go.
  (void)write_all(STDERR_FILENO, fmt::format("brood: {}\n", printable(text, kWhole)));
}

}  // namespace brood

#include "base/log.h"

#include <unistd.h>

#include "base/files.h"

namespace brood {

void log_line(std::string_view text) {
  // One write, so that lines from several processes do not mix. A lost line has nowhere to go.
  (void)write_all(STDERR_FILENO, fmt::format("brood: {}\n", text));
}

}  // namespace brood

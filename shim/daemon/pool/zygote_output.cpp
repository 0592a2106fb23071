#include "shim/daemon/pool/zygote_output.h"

#include "base/files.h"
#include "base/text.h"

namespace brood::pool {
namespace {

// After each read, so that a flood costs the daemon little and makes its writer wait.
constexpr std::chrono::milliseconds kPause{1};

}  // namespace

Result<Fd> ZygoteOutput::open(uid_t writer) {
  close();
  tail_.clear();
  dropped_ = 0;
  Pipe pipe = TRY(make_pipe());
  TRY(set_nonblocking(pipe.read.get()));
  TRY(check(fchown(pipe.write.get(), writer, writer), "hand over a pipe"));  // for /dev/stdout
  pipe_ = std::move(pipe.read);
  watch();
  return std::move(pipe.write);
}

void ZygoteOutput::watch() {
  Result<events::Subscription> watching = loop_.watch(pipe_.get(), EPOLLIN, [this](uint32_t) {
    waiting_ = loop_.after(kPause, [this] { watch(); });
    catch_up();
  });
  waiting_ = watching ? std::move(*watching) : loop_.after(kPause, [this] { watch(); });
}

void ZygoteOutput::catch_up() {
  if (!pipe_) return;
  char buffer[64 << 10];  // what a pipe usually holds
  ssize_t count = read(pipe_.get(), buffer, sizeof buffer);
  if (count > 0) keep({buffer, static_cast<size_t>(count)});
  if (count != 0) return;
  waiting_ = {};
  pipe_.reset();
}

void ZygoteOutput::close() {
  catch_up();
  waiting_ = {};
  pipe_.reset();
}

void ZygoteOutput::add_line(std::string_view line) {
  catch_up();
  keep(fmt::format("{}brood: {}\n", tail_.empty() || tail_.ends_with('\n') ? "" : "\n", line));
}

void ZygoteOutput::keep(std::string_view bytes) {
  size_t excess = std::max(tail_.size() + bytes.size(), kMostBytes) - kMostBytes;
  size_t from_tail = std::min(excess, tail_.size());
  tail_.erase(0, from_tail);
  tail_ += bytes.substr(excess - from_tail);
  dropped_ += excess;
}

std::string ZygoteOutput::text() const {
  std::vector<std::string> lines;
  if (dropped_ > 0) lines.push_back(fmt::format("brood: {} bytes are left out", dropped_));
  for (std::string_view line : split(tail_, '\n')) lines.push_back(printable(line, kWhole));
  return join(lines, "\n");
}

std::string ZygoteOutput::last_line() const {
  std::string_view text = trim(tail_);
  return printable(text.substr(text.rfind('\n') + 1), 500);
}

}  // namespace brood::pool

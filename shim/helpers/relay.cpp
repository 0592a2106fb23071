#include "shim/helpers/relay.h"

#include <poll.h>
#include <sys/ioctl.h>
#include <sys/prctl.h>

#include <algorithm>
#include <csignal>

#include "base/files.h"
#include "shim/helpers/relay_input.h"

namespace brood::helpers {
namespace {

using Stream = message::Relay::Stream;

class Copier {
 public:
  explicit Copier(std::optional<uint64_t> limit) : allowed_(limit.value_or(UINT64_MAX)) {}

  bool overflowed() const { return overflowed_; }

  // Copies what the pipe holds now, and no more: a process that outlives the payload could
  // otherwise keep the job from ending.
  Result<> copy_pending(Stream& stream) {
    int pending = 0;
    if (stream.from)
      TRY(check(ioctl(stream.from.get(), FIONREAD, &pending), "read the job's output"));
    while (pending > 0 && stream.from && !overflowed_) {
      char buffer[65536];
      ssize_t count = read(stream.from.get(), buffer, std::min<size_t>(pending, sizeof buffer));
      if (count <= 0) break;
      pending -= static_cast<int>(count);
      TRY(deliver(stream, {buffer, static_cast<size_t>(count)}));
    }
    return {};
  }

 private:
  Result<> deliver(Stream& stream, std::string_view data) {
    overflowed_ = data.size() > allowed_;
    data = data.substr(0, allowed_);
    allowed_ -= data.size();
    Result<> written = write_all(stream.to.get(), data);
    if (written || (written.error().code != EPIPE && written.error().code != ECONNRESET)) {
      return context(written, "deliver the job's output");
    }
    stream = {};  // the job gets its SIGPIPE, as it would without the relay
    return {};
  }

  uint64_t allowed_;
  bool overflowed_ = false;
};

volatile sig_atomic_t daemon_channel = -1;

void exit_if_dismissed(int /*signal*/) {
  pollfd channel{daemon_channel, 0, 0};
  if (poll(&channel, 1, 0) > 0) _exit(0);
}

// The end of the channel ends this process, also in a write that nobody will ever read.
Result<> exit_when_dismissed(int channel) {
  daemon_channel = channel;
  signal(SIGIO, exit_if_dismissed);
  TRY(check(fcntl(channel, F_SETOWN, getpid()), "watch the daemon"));
  TRY(check(fcntl(channel, F_SETFL, O_ASYNC), "watch the daemon"));
  exit_if_dismissed(0);
  return {};
}

}  // namespace

Result<> relay(const DaemonChannel& daemon, message::Relay& order) {
  TRY(become_user(order.identity));
  prctl(PR_SET_NAME, "brood-relay");
  TRY(exit_when_dismissed(daemon.fd()));
  RelayInput input = TRY(RelayInput::start(order));
  Copier copier(order.limit);
  for (bool draining = false; !draining && !copier.overflowed();) {
    std::vector<pollfd> watched;
    watched.reserve(order.streams.size() + 1);
    for (const Stream& stream : order.streams) watched.push_back({stream.from.get(), POLLIN, 0});
    watched.push_back({daemon.fd(), POLLIN, 0});
    TRY(check(TEMP_FAILURE_RETRY(poll(watched.data(), watched.size(), -1)), "poll"));

    draining = watched.back().revents != 0;
    for (size_t i = 0; i < order.streams.size(); ++i) {
      if (watched[i].revents == 0 && !draining) continue;
      TRY(copier.copy_pending(order.streams[i]));
      if (watched[i].revents == POLLHUP) order.streams[i] = {};
    }
  }
  // The pipes stay open, so that a job at its limit is ended by the daemon and not by SIGPIPE.
  for (Stream& stream : order.streams) stream.to.reset();
  TRY(input.finish());
  TRY(daemon.send(message::Drained{copier.overflowed()}));
  while (TRY(daemon.receive())) {
  }
  return {};
}

}  // namespace brood::helpers

#include "shim/helpers/relay_input.h"

#include <poll.h>
#include <sys/ioctl.h>
#include <sys/socket.h>
#include <sys/uio.h>
#include <sys/wait.h>

#include <csignal>

#include "base/files.h"
#include "base/process.h"

namespace brood::helpers {
namespace {

using message::Relay;

// Returns the offset at which the job starts to read.
Result<off_t> copy_file(const Relay::Copy& copy, uint64_t most_bytes) {
  char buffer[65536];
  for (uint64_t size = 0;;) {
    ssize_t count = TRY(check(
        TEMP_FAILURE_RETRY(pread(copy.from.get(), buffer, sizeof buffer, static_cast<off_t>(size))),
        "read"));
    if (count == 0) break;
    size += count;
    if (size > most_bytes) return fail("it has grown too large to copy");
    TRY(write_all(copy.to.get(), {buffer, static_cast<size_t>(count)}));
  }
  off_t offset = TRY(check(lseek(copy.from.get(), 0, SEEK_CUR), "seek"));
  return check(lseek(copy.reader.get(), offset, SEEK_SET), "seek");
}

// Offers the job a page at a time without taking it from the source, and then takes as much as the
// job has read. The job's pipe holds one page, so it is writable just when the job has read it all.
class Feeder {
 public:
  explicit Feeder(const Relay::Stream& stream) : from_(stream.from.get()), to_(stream.to.get()) {}

  // Until the source ends, the job closes its stdin, or `stop` closes.
  Result<> run(int stop) {
    for (;;) {
      // A job that resizes its pipe can have it full with nothing on offer.
      pollfd room{to_, POLLOUT, 0};
      bool waits_for_job = offered_ > 0 || poll(&room, 1, 0) == 0;
      pollfd watched[] = {{waits_for_job ? -1 : from_, POLLIN, 0},
                          {to_, static_cast<short>(waits_for_job ? POLLOUT : 0), 0},
                          {stop, POLLIN, 0}};
      TRY(check(TEMP_FAILURE_RETRY(poll(watched, std::size(watched), -1)), "poll"));
      TRY(take_what_was_read());
      if ((watched[1].revents & POLLERR) != 0 || watched[2].revents != 0) return {};
      ssize_t count = offer();
      if (count == 0 || (count < 0 && (errno == EPIPE || errno == ECONNRESET))) return {};
      if (count < 0 && errno != EAGAIN) return fail_errno("read");
      offered_ = std::max<ssize_t>(count, 0);
    }
  }

 private:
  ssize_t offer() {
    if (!is_socket_) return tee(from_, to_, sizeof page_, SPLICE_F_NONBLOCK);
    ssize_t count = recv(from_, page_, sizeof page_, MSG_PEEK | MSG_DONTWAIT);
    return count > 0 ? write(to_, page_, count) : count;
  }

  Result<> take_what_was_read() {
    int unread = 0;
    pollfd job{to_, POLLOUT, 0};
    // A job that has enlarged its pipe makes it writable early. It then gets what is in there.
    if (poll(&job, 1, 0) < 0 || job.revents != POLLOUT) {
      TRY(check(ioctl(to_, FIONREAD, &unread), "look into the pipe"));
    }
    ssize_t read = std::exchange(offered_, 0) - unread;
    if (read <= 0) return {};
    iovec taken{page_, static_cast<size_t>(read)};
    // Neither call waits, in case another reader of the source was quicker.
    ssize_t count = is_socket_ ? recv(from_, page_, read, MSG_DONTWAIT)
                               : vmsplice(from_, &taken, 1, SPLICE_F_NONBLOCK);
    if (count < 0 && errno != EAGAIN) return fail_errno("read");
    return {};
  }

  int from_;
  int to_;
  bool is_socket_ = fcntl(from_, F_GETPIPE_SZ) < 0;
  ssize_t offered_ = 0;
  char page_[4096] = {};
};

// In a process of its own, since the relay may wait long for a reader of the job's output.
[[noreturn]] void feed(const Relay::Stream& stream, int stop) {
  Result<> fed = close_other_descriptors({stream.from.get(), stream.to.get(), stop});
  if (fed) fed = Feeder(stream).run(stop);
  _exit(fed ? 0 : std::max(fed.error().code, 1));
}

}  // namespace

Result<RelayInput> RelayInput::start(Relay& order) {
  RelayInput input;
  if (order.copy) {
    Result<off_t> offset = context(copy_file(*order.copy, order.largest_copy), "stdin");
    // The spare tells the daemon of a failure.
    TRY(write_all(Fd(std::move(order.copy->copied)).get(), offset ? "\n" : offset.error().message));
    if (!offset) return input;
    input.first_offset_ = *offset;
    input.copy_ = std::move(order.copy);
  }
  if (std::optional<Relay::Stream> stream = std::exchange(order.feed, std::nullopt)) {
    Pipe stop = TRY(make_pipe());
    signal(SIGCHLD, SIG_DFL);
    input.feeder_ = TRY(check(fork(), "stdin: fork"));
    if (input.feeder_ == 0) feed(*stream, stop.read.get());
    input.stop_feeding_ = std::move(stop.write);
  }
  return input;
}

Result<> RelayInput::finish() {
  if (copy_) {
    off_t offset = TRY(check(lseek(copy_->reader.get(), 0, SEEK_CUR), "stdin: seek"));
    // The file may have another reader by now, if the job never touched it.
    if (offset != first_offset_) (void)lseek(copy_->from.get(), offset, SEEK_SET);
  }
  if (feeder_ == 0) return {};
  stop_feeding_.reset();
  int status = 0;
  TRY(check(TEMP_FAILURE_RETRY(waitpid(feeder_, &status, 0)), "stdin: wait"));
  if (WIFSIGNALED(status)) return fail("stdin: its feeder {}", describe_status(status));
  if (status != 0) return fail_code(WEXITSTATUS(status), "read stdin");
  return {};
}

}  // namespace brood::helpers

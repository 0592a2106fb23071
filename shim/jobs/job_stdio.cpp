#include "shim/jobs/job_stdio.h"

#include <sys/stat.h>

#include <algorithm>

#include "base/files.h"

namespace brood::jobs {
namespace {

constexpr std::string_view kNames[] = {"stdin", "stdout", "stderr"};

// Never asks a network or FUSE file system, which could keep the daemon waiting.
Result<struct statx> inspect(int fd) {
  struct statx info {};
  TRY(check(statx(fd, "", AT_EMPTY_PATH | AT_STATX_DONT_SYNC, STATX_MODE | STATX_INO, &info),
            "stat"));
  return info;
}

bool same_device(const struct statx& a, const struct statx& b) {
  return a.stx_dev_major == b.stx_dev_major && a.stx_dev_minor == b.stx_dev_minor;
}

bool same_file(const struct statx& a, const struct statx& b) {
  return a.stx_ino == b.stx_ino && same_device(a, b);
}

// Opening /dev/stdout checks the pipe's mode, which admits only the uid that made it. An unnamed
// pipe is reached only through a descriptor of it, so others may be given the access that this has.
Result<> let_job_reopen(int fd) {
  struct statx info = TRY(inspect(fd));
  if (!S_ISFIFO(info.stx_mode)) return {};
  // Told by its device, since fstatfs could wait on the file system of a named pipe.
  static std::optional<struct statx> unnamed;
  if (!unnamed) unnamed = TRY(inspect(TRY(make_pipe()).read.get()));
  if (!same_device(info, *unnamed)) return {};
  mode_t access = (fcntl(fd, F_GETFL) & O_ACCMODE) == O_RDONLY ? 0044 : 0022;
  // It fails for another user's pipe in a user namespace. The descriptor itself still works.
  fchmod(fd, (info.stx_mode & 0777) | access);
  return {};
}

}  // namespace

Result<> check_stdio(const std::vector<Fd>& fds) {
  if (fds.empty()) return {};
  if (fds.size() != 3) return fail("stdio: send three descriptors or none, not {}", fds.size());
  for (size_t i = 0; i < fds.size(); ++i) {
    mode_t mode = TRY(context(inspect(fds[i].get()), "{}", kNames[i])).stx_mode;
    bool stream =
        S_ISREG(mode) || S_ISFIFO(mode) || S_ISSOCK(mode) || S_ISCHR(mode) || S_ISBLK(mode);
    if (!stream || (fcntl(fds[i].get(), F_GETFL) & O_PATH) != 0) {
      return fail("{}: must be an open file, pipe, socket or device{}", kNames[i],
                  S_ISDIR(mode) ? ", not a directory" : "");
    }
  }
  return {};
}

Result<PassedStdio> pass_stdio(std::vector<Fd> fds, std::optional<Bytes> limit) {
  if (fds.empty() && !limit) return PassedStdio{};
  while (fds.size() < 3) fds.push_back(TRY(open_file("/dev/null", O_RDWR)));

  message::Relay relay;
  if (limit) relay.limit = limit->count;
  struct statx out = TRY(inspect(fds[1].get()));
  struct statx err = TRY(inspect(fds[2].get()));
  for (int fd : {1, 2}) {
    if (!limit && !S_ISREG((fd == 1 ? out : err).stx_mode)) continue;
    if (fd == 2 && same_file(out, err)) {  // one pipe keeps the order of the two
      fds[2] = TRY(duplicate(fds[1].get()));
      continue;
    }
    Pipe pipe = TRY(make_pipe());
    relay.streams.push_back({std::move(pipe.read), std::exchange(fds[fd], std::move(pipe.write))});
  }
  for (const Fd& fd : fds) TRY(let_job_reopen(fd.get()));
  if (relay.streams.empty()) return PassedStdio{std::move(fds)};
  return PassedStdio{std::move(fds), std::move(relay)};
}

Capture::Capture(std::optional<Bytes> limit, std::function<void()> on_overflow)
    : room_(std::min(limit.value_or(kUsualLimit), kGreatestLimit).count),
      on_overflow_(std::move(on_overflow)) {}

Result<std::vector<Fd>> Capture::open(events::Loop& loop, std::string input) {
  std::vector<Fd> for_job;
  for (Stream* stream : {&in_, &out_, &err_}) {
    Pipe pipe = TRY(make_pipe());
    if (stream == &in_) std::swap(pipe.read, pipe.write);
    stream->pipe = std::move(pipe.read);
    TRY(set_nonblocking(stream->pipe.get()));
    TRY(let_job_reopen(pipe.write.get()));
    for_job.push_back(std::move(pipe.write));
  }
  for (Stream* stream : {&out_, &err_}) {
    stream->watch = TRY(loop.watch(stream->pipe.get(), EPOLLIN, [this, stream](uint32_t) {
      collect(*stream);
      if (!overflowed_) return;
      out_.watch = {};
      err_.watch = {};
      on_overflow_();
    }));
  }
  in_.bytes = std::move(input);
  feed();
  if (in_.pipe) in_.watch = TRY(loop.watch(in_.pipe.get(), EPOLLOUT, [this](uint32_t) { feed(); }));
  return for_job;
}

void Capture::feed() {
  ssize_t count = write(in_.pipe.get(), in_.bytes.data() + fed_, in_.bytes.size() - fed_);
  if (count < 0 && errno == EAGAIN) return;
  if (count > 0) fed_ += count;
  if (count >= 0 && fed_ < in_.bytes.size()) return;
  in_.watch = {};
  in_ = {};
}

bool Capture::collect(Stream& stream) {
  if (!stream.pipe) return false;
  char buffer[65536];
  ssize_t count = read(stream.pipe.get(), buffer, sizeof buffer);
  if (count == 0) {
    stream.watch = {};
    stream.pipe.reset();
  }
  if (count <= 0) return false;
  size_t kept = std::min<uint64_t>(count, room_);
  stream.bytes.append(buffer, kept);
  room_ -= kept;
  overflowed_ = overflowed_ || kept < static_cast<size_t>(count);
  return !overflowed_;
}

protocol::Outcome::Captured Capture::finish() {
  for (Stream* stream : {&out_, &err_}) {
    while (collect(*stream)) {
    }
  }
  return {std::move(out_.bytes), std::move(err_.bytes)};
}

}  // namespace brood::jobs

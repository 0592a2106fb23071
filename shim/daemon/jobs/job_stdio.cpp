#include "shim/daemon/jobs/job_stdio.h"

#include <sys/mman.h>
#include <sys/socket.h>
#include <sys/stat.h>

#include <algorithm>

#include "base/files.h"

namespace brood::jobs {
namespace {

constexpr std::string_view kNames[] = {"stdin", "stdout", "stderr"};

// Never asks a network or FUSE file system, which could keep the daemon waiting.
Result<struct statx> inspect(int fd) {
  struct statx info {};
  constexpr unsigned kWanted = STATX_MODE | STATX_INO | STATX_UID | STATX_GID | STATX_SIZE;
  TRY(check(statx(fd, "", AT_EMPTY_PATH | AT_STATX_DONT_SYNC, kWanted, &info), "stat"));
  return info;
}

bool same_device(const struct statx& a, const struct statx& b) {
  return a.stx_dev_major == b.stx_dev_major && a.stx_dev_minor == b.stx_dev_minor;
}

bool same_file(const struct statx& a, const struct statx& b) {
  return a.stx_ino == b.stx_ino && same_device(a, b);
}

int access_of(int fd) { return fcntl(fd, F_GETFL) & O_ACCMODE; }

// `right` is S_IROTH or S_IWOTH.
bool has_right(const struct statx& file, const sandbox::Identity& job, mode_t right) {
  if (file.stx_uid == job.uid) return (file.stx_mode & right << 6) != 0;
  bool in_group = file.stx_gid == job.gid || std::ranges::count(job.groups, file.stx_gid) > 0;
  return (file.stx_mode & (in_group ? right << 3 : right)) != 0;
}

// A pipe cannot stand in for a socket that listens, or that keeps messages apart.
bool is_connected_stream(int socket) {
  int type = 0;
  sockaddr_storage peer{};
  socklen_t sizes[] = {sizeof type, sizeof peer};
  return getsockopt(socket, SOL_SOCKET, SO_TYPE, &type, &sizes[0]) == 0 && type == SOCK_STREAM &&
         getpeername(socket, reinterpret_cast<sockaddr*>(&peer), &sizes[1]) == 0;
}

// Replaces, one by one, the client's descriptors that the job is not to have.
class Passage {
 public:
  Passage(std::vector<Fd> fds, const StdioTerms& terms) : fds_(std::move(fds)), terms_(terms) {}

  Result<PassedStdio> arrange() && {
    for (size_t fd = 0; fd < 3; ++fd) files_[fd] = TRY(inspect(fds_[fd].get()));
    TRY(arrange_input());
    bool relays_stdout = TRY(relays_output(1));
    if (relays_stdout) TRY(relay_output(1));
    if (relays_stdout && same_file(files_[1], files_[2])) {
      fds_[2] = TRY(duplicate(fds_[1].get()));  // one pipe keeps the order of the two
    } else if (TRY(relays_output(2))) {
      TRY(relay_output(2));
    }
    PassedStdio passed{std::move(fds_), std::move(stdin_copied_)};
    if (relay_.streams.empty() && !relay_.feed && !relay_.copy) return passed;
    if (terms_.output_limit) relay_.limit = terms_.output_limit->count;
    relay_.identity = {terms_.identity.uid, terms_.identity.gid};
    passed.relay = std::move(relay_);
    return passed;
  }

 private:
  // One that serves in both directions, as from inetd, is meant to be used as a socket.
  bool is_socket_to_replace(int fd) const {
    return terms_.sockets_as_pipes && S_ISSOCK(files_[fd].stx_mode) &&
           !(same_file(files_[0], files_[1]) && same_file(files_[0], files_[fd])) &&
           is_connected_stream(fds_[fd].get());
  }

  Result<bool> relays_output(int fd) const {
    mode_t mode = files_[fd].stx_mode;
    if (terms_.output_limit || S_ISREG(mode) || is_socket_to_replace(fd)) return true;
    return S_ISFIFO(mode) && !TRY(let_job_reopen(fds_[fd].get()));
  }

  Result<> relay_output(int fd) {
    Pipe pipe = TRY(make_pipe());
    TRY(let_job_reopen(pipe.write.get()));
    relay_.streams.push_back(
        {std::move(pipe.read), std::exchange(fds_[fd], std::move(pipe.write))});
    return {};
  }

  Result<> arrange_input() {
    const struct statx& file = files_[0];
    int access = access_of(fds_[0].get());
    if (access == O_WRONLY) return {};
    constexpr uint64_t kGrowth = 1 << 20;  // until it is copied; a file under /proc claims no size
    bool is_exposed =
        terms_.may_skip_landlock && access == O_RDONLY && S_ISREG(file.stx_mode) &&
        (has_right(file, terms_.identity, S_IWOTH) || file.stx_uid == terms_.identity.uid);
    bool is_private = S_ISREG(file.stx_mode) && !has_right(file, terms_.identity, S_IROTH);
    if ((is_private || is_exposed) && file.stx_size <= kLargestCopy &&
        file.stx_size + kGrowth <= terms_.room_for_copy) {
      return copy_input(file.stx_size + kGrowth);
    }
    if (is_exposed)
      return fail(
          "stdin: this file is too large to copy, and the job's zygote could write to it; use a "
          "pipe");
    // Even with the right mode, a named pipe would not open once its writer has gone. One that is
    // open for writing too always has a writer, and could not be read without waiting.
    bool is_closed_pipe =
        S_ISFIFO(file.stx_mode) && !TRY(let_job_reopen(fds_[0].get())) && access == O_RDONLY;
    return is_closed_pipe || is_socket_to_replace(0) ? feed_input() : Result<>();
  }

  Result<> copy_input(uint64_t most_bytes) {
    Fd copy = TRY(own(memfd_create("stdin", MFD_CLOEXEC), "make a memfd"));
    TRY(check(fchmod(copy.get(), 0444), "make a memfd"));
    Fd reader = TRY(open_file(fmt::format("/proc/self/fd/{}", copy.get()), O_RDONLY));
    Pipe copied = TRY(make_pipe());
    stdin_copied_ = std::move(copied.read);
    Fd original = std::exchange(fds_[0], TRY(duplicate(reader.get())));
    relay_.copy = {std::move(original), std::move(copy), std::move(reader),
                   std::move(copied.write)};
    relay_.largest_copy = most_bytes;
    return {};
  }

  Result<> feed_input() {
    Pipe pipe = TRY(make_pipe());
    TRY(check(fcntl(pipe.write.get(), F_SETPIPE_SZ, getpagesize()), "size a pipe"));
    TRY(set_nonblocking(pipe.write.get()));
    TRY(let_job_reopen(pipe.read.get()));
    relay_.feed = {std::exchange(fds_[0], std::move(pipe.read)), std::move(pipe.write)};
    return {};
  }

  std::vector<Fd> fds_;
  const StdioTerms& terms_;
  struct statx files_[3] = {};
  message::Relay relay_;
  Fd stdin_copied_;
};

}  // namespace

// Opening /dev/stdout checks the pipe's mode, which admits only the uid that made it. An unnamed
// pipe is reached only through a descriptor of it, so others may be given the access that this has.
Result<bool> let_job_reopen(int pipe) {
  struct statx info = TRY(inspect(pipe));
  // Told by its device, since fstatfs could wait on the file system of a named pipe.
  static std::optional<struct statx> unnamed;
  if (!unnamed) unnamed = TRY(inspect(TRY(make_pipe()).read.get()));
  mode_t mode = (info.stx_mode & 0777) | (access_of(pipe) == O_RDONLY ? 0044 : 0022);
  return same_device(info, *unnamed) && (mode == (info.stx_mode & 0777) || fchmod(pipe, mode) == 0);
}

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

Result<PassedStdio> pass_stdio(std::vector<Fd> fds, const StdioTerms& terms) {
  if (fds.empty() && !terms.output_limit) return PassedStdio{};
  while (fds.size() < 3) fds.push_back(TRY(open_file("/dev/null", O_RDWR)));
  return Passage(std::move(fds), terms).arrange();
}

}  // namespace brood::jobs

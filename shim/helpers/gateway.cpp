#include "shim/helpers/gateway.h"

#include <linux/sockios.h>
#include <netinet/in.h>
#include <poll.h>
#include <sched.h>
#include <sys/ioctl.h>
#include <sys/prctl.h>
#include <sys/resource.h>

#include <chrono>
#include <csignal>

#include "base/files.h"
#include "base/probe.h"
#include "base/process.h"
#include "base/text.h"
#include "shim/helpers/closed_flows.h"
#include "shim/sandbox/outbound.h"

namespace brood::helpers {
namespace {

namespace outbound = sandbox::outbound;
using namespace std::chrono_literals;
using Clock = std::chrono::steady_clock;

constexpr const char* kSocketPath = "/run/frames";
constexpr int kReadyFd = 3;

// slirp4netns is in no job's cgroup, so these bound what a job can make it hold. It takes 256 KiB
// for each TCP socket, and aborts if it cannot, so it must run out of sockets first.
constexpr std::pair<int, rlim_t> kSlirpLimits[] = {
    {RLIMIT_NOFILE, outbound::kMostSockets},
    {RLIMIT_DATA, outbound::kMostSockets*(rlim_t{320} << 10)},
    {RLIMIT_CORE, 0}};

// Time for slirp4netns to pass on a job's last datagrams.
constexpr auto kLingerWhileQuiet = 50ms;

// In its BESS mode, slirp4netns takes frames from a socket, and so never needs any privilege.
Result<> exec_slirp(const message::BuildGateway& order, int log, int ready) {
  for (auto [resource, most] : kSlirpLimits) {
    rlimit limit{};
    TRY(check(getrlimit(resource, &limit), "read a limit"));
    limit.rlim_cur = limit.rlim_max = std::min(most, limit.rlim_max);
    TRY(check(setrlimit(resource, &limit), "set a limit"));
  }
  TRY(become_user(order.identity));
  signal(SIGCHLD, SIG_DFL);  // a keeper ignores it, but slirp4netns waits for a child
  TRY(check(dup2(log, STDERR_FILENO), "pass the log"));
  TRY(check(dup2(ready, kReadyFd), "pass the ready pipe"));
  TRY(close_other_descriptors({kReadyFd}));
  std::vector<std::string> argv = {
      "slirp4netns",
      "--target-type=bess",
      "--disable-host-loopback",
      "--enable-seccomp",
      fmt::format("--cidr={}/{}", outbound::to_text(outbound::kLink.first), outbound::kLink.prefix),
      fmt::format("--mtu={}", outbound::kMtu),
      fmt::format("--ready-fd={}", kReadyFd),
      kSocketPath};
  execve(order.program.c_str(), c_strings(argv).data(), c_strings({}).data());
  return fail_errno("start it");
}

// Returns the socket on which it takes and gives frames.
Result<Fd> start_slirp(const message::BuildGateway& order, int daemon) {
  Pipe log = TRY(make_pipe());
  Pipe ready = TRY(make_pipe());
  if (TRY(check(fork(), "start slirp4netns")) == 0) {
    Result<> failed = exec_slirp(order, log.write.get(), ready.write.get());
    (void)write_all(STDERR_FILENO, failed.error().message);
    _exit(1);
  }
  log.write.reset();
  ready.write.reset();

  // It gives no sign that it is listening, and is ready only once it has been connected to.
  Fd frames = TRY(own(socket(AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC, 0), "make a socket"));
  sockaddr address{.sa_family = AF_UNIX};
  std::string_view(kSocketPath).copy(address.sa_data, sizeof address.sa_data - 1);
  pollfd news[] = {{ready.read.get(), POLLIN, 0}, {daemon, POLLIN, 0}};
  while (connect(frames.get(), &address, sizeof address) != 0 && poll(news, 2, 1) == 0) {
  }
  TRY(check(TEMP_FAILURE_RETRY(poll(news, 2, -1)), "wait for slirp4netns"));
  if (news[0].revents == 0) return fail("its job went before slirp4netns was ready");
  char sign = 0;
  if (read(ready.read.get(), &sign, 1) == 1) return frames;
  std::string said = read_all(log.read.get()).value_or("");
  return fail("slirp4netns failed: {}", printable(trim(said), 500));
}

// Each job's UDP sockets are sockets of the host, on ports that the kernel picks, and they take
// datagrams from anyone. So what comes from such a port of the host may come from another job.
class OtherJobs {
 public:
  // In the host's network namespace.
  static Result<OtherJobs> make(int settings) {
    OtherJobs others;
    std::string range = TRY(read_file_at(settings, "ipv4/ip_local_port_range"));
    others.lowest_port_ = to_number<uint16_t>(split(range, '\t')[0]).value_or(0);
    others.probe_ = TRY(own(socket(AF_INET, SOCK_DGRAM | SOCK_CLOEXEC, 0), "make a socket"));
    return others;
  }

  bool may_have_sent(outbound::Frame frame) const {
    std::optional<outbound::Endpoint> sender = outbound::datagram_sender(frame);
    return sender && sender->port >= lowest_port_ && is_the_hosts(sender->address);
  }

 private:
  // The host speaks to an address of its own from that address. Connecting sends nothing.
  bool is_the_hosts(uint32_t address) const {
    sockaddr nobody{.sa_family = AF_UNSPEC};
    sockaddr_in end{.sin_family = AF_INET, .sin_port = htons(1), .sin_addr = {htonl(address)}};
    auto* generic = reinterpret_cast<sockaddr*>(&end);
    socklen_t size = sizeof end;
    if (connect(probe_.get(), &nobody, sizeof nobody) != 0 ||
        connect(probe_.get(), generic, size) != 0 ||
        getsockname(probe_.get(), generic, &size) != 0) {
      // Only the lack of a route is an answer. Jobs can cause other failures, by taking every port.
      return errno != ENETUNREACH && errno != EHOSTUNREACH;
    }
    return ntohl(end.sin_addr.s_addr) == address;
  }

  uint16_t lowest_port_ = 0;
  Fd probe_;
};

// The TCP connections of the job's network, which the kernel goes on serving after the job's exit.
class Connections {
 public:
  // `process` is the caller's folder in /proc, and the caller is in the job's network namespace.
  static Result<Connections> watch(int process) {
    Connections connections;
    connections.tables_.push_back(TRY(open_at(process, "net/tcp", O_RDONLY)));
    if (std::optional<Fd> table = TRY(if_present(open_at(process, "net/tcp6", O_RDONLY)))) {
      connections.tables_.push_back(std::move(*table));
    }
    return connections;
  }

  // Only the far end's own close shows that no buffer on the way still holds the job's data.
  Result<bool> any_is_open() const {
    constexpr std::string_view kTimeWait = "06";
    for (const Fd& table : tables_) {
      TRY(check(lseek(table.get(), 0, SEEK_SET), "read the job's connections"));
      std::string text = TRY(read_all(table.get()));
      for (std::string_view line : split(text, '\n')) {
        std::vector<std::string_view> fields = split(trim(line), ' ');  // slot, ends, state
        if (fields.size() > 3 && fields[0].ends_with(':') && fields[3] != kTimeWait) return true;
      }
    }
    return false;
  }

 private:
  std::vector<Fd> tables_;
};

class Gateway {
 public:
  Gateway(Fd job, Fd slirp, OtherJobs others, Connections connections)
      : job_(std::move(job)),
        slirp_(std::move(slirp)),
        others_(std::move(others)),
        connections_(std::move(connections)) {}

  Result<> carry_frames(int daemon) {
    while (TRY(carry_next(daemon, -1))) {
    }
    Clock::time_point end = Clock::now() + outbound::kLongestLinger;
    while (was_used_ && Clock::now() < end) {
      bool quiet = !TRY(carry_next(-1, kLingerWhileQuiet.count()));
      if (quiet && slirp_has_read_all() && !TRY(connections_.any_is_open())) break;
    }
    return {};
  }

 private:
  // Returns false once `daemon` is closed, or the time is up.
  Result<bool> carry_next(int daemon, int timeout_ms) {
    if (unsent_.empty()) unsent_ = reset_ = closed_.take_reset();
    // While slirp4netns has no room, the job's frames wait in its interface's queue.
    bool blocked = !unsent_.empty();
    pollfd ends[] = {{daemon, POLLIN, 0},
                     {blocked ? -1 : job_.get(), POLLIN, 0},
                     {slirp_.get(), static_cast<short>(blocked ? POLLIN | POLLOUT : POLLIN), 0}};
    if (TRY(check(poll(ends, std::size(ends), timeout_ms), "wait for frames")) == 0) return false;
    if (ends[0].revents != 0) return false;
    if (ends[1].revents != 0) TRY(take_from_job());
    if ((ends[2].revents & ~POLLOUT) != 0) TRY(give_to_job());
    if (!unsent_.empty() &&
        (send(slirp_.get(), unsent_.data(), unsent_.size(), MSG_DONTWAIT) > 0 || errno != EAGAIN)) {
      unsent_ = {};
    }
    return true;
  }

  bool slirp_has_read_all() const {
    int unread = 0;
    return ioctl(slirp_.get(), SIOCOUTQ, &unread) != 0 || unread == 0;
  }

  Result<> take_from_job() {
    ssize_t size = read(job_.get(), leaving_.data(), leaving_.size());
    if (size < 0) return errno == EAGAIN ? Result<>() : fail_errno("read the job's interface");
    outbound::Frame frame(leaving_.data(), size);
    if (!outbound::may_leave(frame)) return {};
    closed_.see_leaving(frame);
    unsent_ = frame;
    was_used_ = true;
    return {};
  }

  Result<> give_to_job() {
    ssize_t size = read(slirp_.get(), arriving_.data(), arriving_.size());
    if (size <= 0) return fail("slirp4netns has died");
    outbound::Frame frame(arriving_.data(), size);
    closed_.see_arriving(frame);
    // A frame that the interface does not take is lost, as on any network.
    if (!others_.may_have_sent(frame)) std::ignore = write(job_.get(), frame.data(), frame.size());
    return {};
  }

  static constexpr size_t kLargestFrame = 65536;

  Fd job_;
  Fd slirp_;
  OtherJobs others_;
  Connections connections_;
  std::vector<uint8_t> leaving_ = std::vector<uint8_t>(kLargestFrame);
  std::vector<uint8_t> arriving_ = std::vector<uint8_t>(kLargestFrame);
  ClosedFlows closed_;
  std::vector<uint8_t> reset_;
  outbound::Frame unsent_;  // in `leaving_` or `reset_`
  bool was_used_ = false;
};

Result<Gateway> set_up(const message::BuildGateway& order, const DaemonChannel& daemon) {
  Fd devices = TRY(open_file("/dev/net", O_PATH | O_DIRECTORY));
  Fd settings = TRY(open_file("/proc/sys/net", O_PATH | O_DIRECTORY));
  Fd process = TRY(open_file("/proc/self", O_PATH | O_DIRECTORY));
  OtherJobs others = TRY(OtherJobs::make(settings.get()));
  TRY(check_namespace(unshare(CLONE_NEWIPC), "ipc"));
  TRY(sandbox::build_template(order.root));
  Fd slirp = TRY(start_slirp(order, daemon.fd()));

  TRY(check(setns(order.keeper.get(), CLONE_NEWNET), "join the job's network"));
  Fd job = TRY(outbound::make_interface(devices.get(), settings.get()));
  Connections connections = TRY(Connections::watch(process.get()));
  TRY(become_user(order.identity));
  return Gateway(std::move(job), std::move(slirp), std::move(others), std::move(connections));
}

}  // namespace

Result<> run_gateway(const DaemonChannel& daemon, const message::BuildGateway& order) {
  prctl(PR_SET_NAME, "brood-gateway");
  Gateway gateway = TRY(set_up(order, daemon));
  TRY(daemon.send(message::Built{}));
  return gateway.carry_frames(daemon.fd());
}

}  // namespace brood::helpers

#include "shim/client/library/session.h"

#include <poll.h>
#include <sys/epoll.h>
#include <sys/eventfd.h>

#include <algorithm>
#include <chrono>
#include <csignal>

#include "base/files.h"
#include "base/sockets.h"
#include "shim/protocol/request.h"

namespace brood::libbrood {
namespace {

// The daemon reads a line of up to this length whole, however busy it is.
constexpr size_t kShortLineBytes = 16 << 10;

}  // namespace

Result<> Session::connect(const std::string& path) {
  socket_ = TRY(context(connect_unix(path), "cannot reach the daemon"));
  TRY(set_nonblocking(socket_.get()));
  bell_ = TRY(own(eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK), "make an eventfd"));
  poller_ = TRY(own(epoll_create1(EPOLL_CLOEXEC), "make an epoll descriptor"));
  for (int fd : {socket_.get(), bell_.get()}) {
    epoll_event readable{.events = EPOLLIN};
    TRY(check(epoll_ctl(poller_.get(), EPOLL_CTL_ADD, fd, &readable), "watch the connection"));
  }
  return {};
}

Result<int64_t> Session::start(const brood_request& request) {
  if (!socket_) return Failure(Error{lost_because_, ENOTCONN});
  int64_t job = ++last_job_;
  std::string line = run_line(request, job);
  if (line.size() > protocol::kMaxRequestBytes) {
    return fail_code(EMSGSIZE, "the request is over {} bytes; pass large input as a descriptor",
                     protocol::kMaxRequestBytes);
  }
  Fd null;
  std::vector<int> fds;
  if (request.stdio) fds.assign(request.stdio->begin(), request.stdio->end());
  for (int& fd : fds) {
    if (fd == -1 && !null) null = TRY(open_file("/dev/null", O_RDWR));
    if (fd == -1) fd = null.get();
    TRY(check(fcntl(fd, F_GETFD), "stdio: descriptor {}", fd));
  }
  return post(job, Awaited::kStart, line, fds);
}

Result<int64_t> Session::ask(const TenantRequest& request) {
  if (!socket_) return Failure(Error{lost_because_, ENOTCONN});
  int64_t number = ++last_job_;
  std::string line = tenant_line(request, number);
  if (line.size() > protocol::kMaxRequestBytes) {
    return fail_code(EMSGSIZE, "the request is over {} bytes", protocol::kMaxRequestBytes);
  }
  return post(number, Awaited::kAnswer, line);
}

int64_t Session::post(int64_t job, Awaited awaited, std::string_view line,
                      std::span<const int> fds) {
  unfinished_[job] = awaited;
  bool is_long = line.size() > kShortLineBytes;
  if (is_long) unread_long_.push_back(job);
  Result<> sent = send(line, fds);
  // The daemon may refuse a long line before it has read the tag. It answers in order, so a request
  // that names no job marks the point up to which an untagged error is about this one.
  if (sent && is_long) sent = send(kill_line(-job, SIGTERM));
  if (!sent) lose_connection(sent.error().message);
  return job;
}

Result<> Session::signal(int64_t job, int number) {
  if (number < 1 || number >= NSIG) return fail_code(EINVAL, "signal {}", number);
  if (auto found = unfinished_.find(job); found != unfinished_.end()) {
    if (found->second != Awaited::kAnswer) return send(kill_line(job, number));
    return Failure(Error{fmt::format("request {} is not a job", job), EINVAL});
  }
  if (job != BROOD_ANY_JOB && find_outcome(job) != outcomes_.end()) return {};
  return Failure(Error{fmt::format("there is no job {}", job), ESRCH});
}

Result<std::unique_ptr<Outcome>> Session::wait(int64_t job, int timeout_ms) {
  using namespace std::chrono;
  auto deadline = steady_clock::now() + milliseconds(timeout_ms);
  for (;;) {
    if (find_outcome(job) == outcomes_.end()) receive();
    if (auto found = find_outcome(job); found != outcomes_.end()) {
      std::unique_ptr<Outcome> outcome = std::move(*found);
      outcomes_.erase(found);
      eventfd_t ignored = 0;
      if (outcomes_.empty()) eventfd_read(bell_.get(), &ignored);
      return outcome;
    }
    if (job == BROOD_ANY_JOB ? unfinished_.empty() : !unfinished_.contains(job)) {
      return Failure(Error{"there is no such job to wait for", ECHILD});
    }
    auto left = static_cast<int>(ceil<milliseconds>(deadline - steady_clock::now()).count());
    if (timeout_ms >= 0 && left <= 0) return nullptr;
    pollfd readable{socket_.get(), POLLIN, 0};
    TRY(check(poll(&readable, 1, timeout_ms < 0 ? -1 : left), "wait for the daemon"));
  }
}

// Reads as it writes, because the daemon stops reading from a client that leaves replies unread.
Result<> Session::send(std::string_view line, std::span<const int> fds) {
  while (socket_ && !line.empty()) {
    Result<size_t> sent = send_with_fds(socket_.get(), line, fds);
    if (sent) {
      line.remove_prefix(*sent);
      fds = {};
      continue;
    }
    // After EPIPE, the daemon's last words and the end of the connection are still to be read.
    int code = sent.error().code;
    if (code != EAGAIN && code != EPIPE && code != ECONNRESET) return Failure(sent.error());
    pollfd ready{socket_.get(), POLLIN | POLLOUT, 0};
    TRY(check(TEMP_FAILURE_RETRY(poll(&ready, 1, -1)), "wait for the daemon"));
    receive();
  }
  return {};
}

void Session::receive() {
  while (socket_) {
    char buffer[16 << 10];
    std::vector<Fd> unwanted;
    Result<size_t> count = receive_with_fds(socket_.get(), buffer, unwanted);
    if (!count && count.error().code == EAGAIN) return;
    if (!count) return lose_connection(count.error().message);
    if (*count == 0) return lose_connection("the daemon closed the connection");

    std::string_view rest(buffer, *count);
    for (size_t end = 0; (end = rest.find('\n')) != rest.npos; rest.remove_prefix(end + 1)) {
      Result<Reply> reply = parse_reply(std::exchange(inbox_, {}).append(rest, 0, end));
      if (!reply) return lose_connection("not a daemon's reply: " + reply.error().message);
      handle(*std::move(reply));
    }
    inbox_.append(rest);
  }
}

void Session::handle(Reply reply) {
  if (reply.tag < 0) return void(std::erase(unread_long_, -reply.tag));
  if (reply.tag == 0 && reply.kind == Reply::kError) {
    if (unread_long_.empty()) return void(turned_away_ = std::move(reply.outcome));
    reply.tag = unread_long_.front();
  }
  auto job = unfinished_.find(reply.tag);
  if (job == unfinished_.end()) return;
  Awaited& awaited = job->second;
  if (reply.kind == Reply::kStarted) awaited = Awaited::kVerdict;
  // A job's `done` is about a signal, and once it has begun, so is its error.
  if (reply.kind == Reply::kFinished ||
      (reply.kind == Reply::kAnswered && awaited == Awaited::kAnswer) ||
      (reply.kind == Reply::kError && awaited != Awaited::kVerdict)) {
    finish(reply.tag, std::move(reply.outcome));
  }
}

void Session::finish(int64_t job, std::unique_ptr<Outcome> outcome) {
  unfinished_.erase(job);
  outcome->job = job;
  if (outcomes_.empty()) eventfd_write(bell_.get(), 1);
  outcomes_.push_back(std::move(outcome));
}

void Session::lose_connection(const std::string& cause) {
  // A forked child may hold a copy of the socket, which would keep it in the epoll set.
  epoll_ctl(poller_.get(), EPOLL_CTL_DEL, socket_.get(), nullptr);
  socket_.reset();
  lost_because_ = turned_away_ ? turned_away_->message_text : cause;
  while (!unfinished_.empty()) {
    auto [job, awaited] = *unfinished_.begin();
    bool has_begun = awaited == Awaited::kVerdict;
    brood_verdict verdict = turned_away_ && !has_begun ? turned_away_->verdict : BROOD_ERROR;
    finish(job, failed_outcome(verdict, lost_because_));
  }
}

Session::Outcomes::iterator Session::find_outcome(int64_t job) {
  return std::ranges::find_if(outcomes_, [job](const auto& outcome) {
    return job == BROOD_ANY_JOB || outcome->job == job;
  });
}

}  // namespace brood::libbrood

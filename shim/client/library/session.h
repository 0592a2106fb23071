// One connection to the daemon, and the jobs on it. Runs in the caller's process.
#pragma once

#include <deque>
#include <map>
#include <span>

#include "base/fd.h"
#include "shim/client/library/messages.h"

namespace brood::libbrood {

class Session {
 public:
  Result<> connect(const std::string& path);

  Result<int64_t> start(const brood_request& request);
  // Gives a number, and later an outcome, as if the request were a job.
  Result<int64_t> ask(const TenantRequest& request);
  Result<> signal(int64_t job, int number);
  // Null if the time passes.
  Result<std::unique_ptr<Outcome>> wait(int64_t job, int timeout_ms);
  int fd() const { return poller_.get(); }

 private:
  using Outcomes = std::deque<std::unique_ptr<Outcome>>;
  enum class Awaited : uint8_t { kStart, kVerdict, kAnswer };

  int64_t post(int64_t job, Awaited awaited, std::string_view line, std::span<const int> fds = {});
  Result<> send(std::string_view line, std::span<const int> fds = {});
  // Handles whatever has arrived, without waiting.
  void receive();
  void handle(Reply reply);
  void finish(int64_t job, std::unique_ptr<Outcome> outcome);
  void lose_connection(const std::string& cause);
  Outcomes::iterator find_outcome(int64_t job);

  Fd socket_;  // until the connection is lost
  Fd bell_;    // an eventfd that is readable while there are outcomes
  Fd poller_;  // over those two
  std::string inbox_;
  int64_t last_job_ = 0;
  std::map<int64_t, Awaited> unfinished_;
  std::deque<int64_t> unread_long_;  // see post()
  Outcomes outcomes_;
  std::unique_ptr<Outcome> turned_away_;  // the daemon's reason for refusing this client
  std::string lost_because_;
};

}  // namespace brood::libbrood

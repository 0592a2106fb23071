// One zygote's parked spares, and the requests that wait for one.
#pragma once

#include <deque>
#include <functional>
#include <map>
#include <memory>

#include "shim/daemon/events/fair_queue.h"
#include "shim/daemon/pool/sandbox_handle.h"

namespace brood::pool {

class Pool final : SandboxHandle::Delegate {
 public:
  using Taker = std::function<void(Result<std::unique_ptr<SandboxHandle>>)>;

  struct Source {
    std::function<std::unique_ptr<SandboxHandle>(SandboxHandle::Setup)> make;
    std::function<Result<>(message::Fork)> fork;
    // Told how the first spare went, which shows whether the zygote can serve at all.
    std::function<void(Result<>)> on_proven;
  };

  Pool(Core& core, std::string name, size_t fewest, size_t most, Source source);

  // The zygote is ready to fork. `prove` builds a spare even if the pool keeps none.
  void open(SharedBlueprint blueprint, pid_t zygote, bool prove);
  // The zygote is gone. Requests go on waiting.
  void close();
  void fail_waiting(const std::string& cause);
  void on_forked(message::Forked forked);

  // A parked spare, or null. The pool refills a little later, so as not to compete with the job.
  // A tenant that has a request waiting gets none.
  std::unique_ptr<SandboxHandle> take(const std::string& tenant, const std::optional<Lease>& lease);
  // Waits, in turn with other tenants, for the next spare; with `custom`, for one made to order.
  [[nodiscard]] events::Subscription wait(const std::string& tenant, SharedBlueprint custom,
                                          Taker taker);
  // For when a job is over.
  void refill();
  // Whether a job had to leave its spare's cgroup. The next one probably will if it did.
  void note_move(bool moved) { last_job_moved_ = moved; }
  // The spares' blueprint, if the last few requests all had this lease and one can be reserved.
  SharedBlueprint expects(const Lease& lease) const;
  // For a lease that it expects. The next spare moves in, as soon as another is parked beside it.
  // Unless it has been taken, it is thrown away when the Subscription ends, or at a refill that
  // follows a request with another lease.
  [[nodiscard]] events::Subscription reserve(Lease lease, sandbox::Tenancy tenancy);

  // From now on, it makes spares only for requests that wait.
  void retire();

  bool has_waiting() const { return !waiting_.empty() || !orders_.empty(); }
  size_t parked() const { return parked_.size(); }
  size_t size() const { return parked_.size() + building_.size(); }

 private:
  struct Order {
    SharedBlueprint blueprint;
    std::weak_ptr<Taker> taker;
  };
  struct Reservation {
    Lease lease;
    sandbox::Tenancy tenancy;
  };
  struct Building {
    std::unique_ptr<SandboxHandle> sandbox;
    std::optional<Order> order;
  };

  Result<> fork_spare(SandboxHandle& sandbox, message::Fork order) override;
  void on_ready(SandboxHandle& sandbox) override;
  void on_failure(SandboxHandle& sandbox, const std::string& cause) override;
  void on_exit(SandboxHandle& sandbox, std::optional<events::Exit> exit) override;

  void place_reservation();
  std::optional<Lease> reserved_lease() const;
  void cancel_reservation();
  bool has_open_spare() const;
  void start_building(std::optional<Order> order);
  Building finish_building(const SandboxHandle& sandbox);
  void note_failure(const std::string& cause);
  void refill_after(events::Clock::duration delay);
  void grow();
  void shrink();

  Core& core_;
  std::string name_;
  size_t fewest_;
  size_t most_;
  Source source_;

  SharedBlueprint blueprint_;  // null while closed
  pid_t zygote_ = 0;
  bool proving_ = false;
  size_t target_;
  uint64_t serial_ = 0;
  bool last_job_moved_ = false;
  int failures_ = 0;  // in a row
  int losses_ = 0;    // of parked spares, since one was last taken
  events::Clock::time_point paused_until_;

  std::deque<std::unique_ptr<SandboxHandle>> parked_;
  std::map<uint64_t, Building> building_;
  size_t building_custom_ = 0;
  events::FairQueue<Taker> waiting_;
  events::FairQueue<Order> orders_;
  std::optional<Lease> last_lease_;
  int repeats_ = 0;  // requests in a row that had it
  // There is one reservation at most: this, or else the first parked spare's.
  std::optional<Reservation> unplaced_;
  uint64_t reservations_ = 0;
  events::Subscription refill_timer_;
  events::Subscription shrink_timer_;
  std::shared_ptr<bool> alive_ = std::make_shared<bool>();
};

}  // namespace brood::pool

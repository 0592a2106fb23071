// Decides when each job may start: no more at once than its tenant, its tenant's share and the
// daemon allow, and with a bound on how many wait. The tenants of one pattern have one share
// between them, and any other tenant has its own. Shares take turns, and so do the tenants within
// each.
#pragma once

#include <functional>
#include <list>
#include <map>
#include <memory>
#include <string>

#include "shim/daemon/events/fair_queue.h"

namespace brood::jobs {

class Admission {
 public:
  struct Counts {
    size_t running = 0;
    size_t waiting = 0;
  };
  struct Bounds {
    Counts tenant;
    std::string pattern;  // empty if the tenant has a share of its own
    Counts share = tenant;
  };

  // A place in the queue that becomes a place among the running, and is given up with the object.
  class Ticket {
   public:
    Ticket(const Ticket&) = delete;
    Ticket& operator=(const Ticket&) = delete;
    ~Ticket();
    bool admitted() const { return admitted_; }

   private:
    friend class Admission;
    Ticket(Admission& admission, std::string tenant)
        : admission_(admission), tenant_(std::move(tenant)) {}

    Admission& admission_;
    std::string tenant_;
    bool admitted_ = false;
    std::function<void()> on_admitted_;
    events::Subscription place_;
  };

  Admission(events::Loop& loop, size_t most_running) : loop_(loop), most_running_(most_running) {}

  // `on_admitted` is called later, and only if the ticket is not admitted at once.
  Result<std::shared_ptr<Ticket>> request(const std::string& tenant, const Bounds& bounds,
                                          std::function<void()> on_admitted);

  // Keeps `ticket` until `sign` is readable.
  void hold(std::shared_ptr<Ticket> ticket, Fd sign);

  size_t most_running() const { return most_running_; }
  Counts counts(const std::string& tenant) const;
  Counts totals() const;

 private:
  struct Share {
    std::string name;
    Counts most;
    Counts now;
    size_t lanes = 0;
    events::FairQueue<std::string> turns;  // tenants with a job that their own bound does not hold
    events::Subscription turn;             // its place in turns_
  };
  struct Lane {
    Share* share = nullptr;  // the same until the lane is empty, whatever a reload says
    Counts most;
    size_t running = 0;
    events::FairQueue<Ticket*> waiting;
    events::Subscription turn;  // its place in its share's turns
  };

  Lane& lane_for(const std::string& tenant, const Bounds& bounds);
  Result<> check_room(const std::string& tenant, const Lane& lane) const;
  void admit(Ticket& ticket, Lane& lane);
  void review(const std::string& tenant);
  void admit_waiting();

  events::Loop& loop_;
  size_t most_running_;
  size_t running_ = 0;
  events::FairQueue<Share*> turns_;  // those with a job that only the daemon's bound holds
  std::map<std::string, Share> shares_;
  std::map<std::string, Lane> lanes_;
  events::Subscription next_round_;

  struct Held {
    std::shared_ptr<Ticket> ticket;
    Fd sign;
    events::Subscription watch;
  };
  std::list<Held> held_;  // last, since a ticket that ends uses the rest
};

}  // namespace brood::jobs

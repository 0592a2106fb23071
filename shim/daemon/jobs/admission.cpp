#include "shim/daemon/jobs/admission.h"

namespace brood::jobs {

Admission::Ticket::~Ticket() {
  place_ = {};
  if (admitted_) {
    --admission_.lanes_.at(tenant_).running;
    --admission_.running_;
  }
  admission_.review(tenant_);
}

Result<std::shared_ptr<Admission::Ticket>> Admission::request(const std::string& tenant,
                                                              Bounds bounds,
                                                              std::function<void()> on_admitted) {
  Lane& lane = lanes_[tenant];
  lane.bounds = bounds;
  std::shared_ptr<Ticket> ticket(new Ticket(*this, tenant));
  if (lane.waiting.empty() && turns_.empty() && lane.running < bounds.running &&
      running_ < most_running_) {
    admit(*ticket, lane);
    return ticket;
  }
  // Places that came free a moment ago belong to those at the head of the queue.
  size_t free =
      std::min(bounds.running - std::min(bounds.running, lane.running), most_running_ - running_);
  if (lane.waiting.size() >= bounds.waiting + free) {
    return fail("busy: {} has {} jobs running and {} waiting, which is its limit; try again later",
                tenant.empty() ? "the daemon" : "tenant " + tenant, lane.running,
                lane.waiting.size());
  }
  ticket->on_admitted_ = std::move(on_admitted);
  ticket->place_ = lane.waiting.push("", ticket.get());
  review(tenant);
  return ticket;
}

void Admission::hold(std::shared_ptr<Ticket> ticket, Fd sign) {
  auto held = held_.insert(held_.end(), {std::move(ticket), std::move(sign)});
  auto watch = loop_.watch(held->sign.get(), EPOLLIN, [=, this](uint32_t) { held_.erase(held); });
  if (watch) {
    held->watch = std::move(*watch);
  } else {
    held_.erase(held);
  }
}

void Admission::admit(Ticket& ticket, Lane& lane) {
  ticket.admitted_ = true;
  ++lane.running;
  ++running_;
}

void Admission::review(const std::string& tenant) {
  Lane& lane = lanes_.at(tenant);
  if (lane.waiting.empty() || lane.running >= lane.bounds.running) {
    lane.turn = {};
  } else if (!lane.turn) {
    lane.turn = turns_.push("", tenant);
  }
  if (lane.waiting.empty() && lane.running == 0) lanes_.erase(tenant);
  // Later, because a ticket may end in the middle of anything.
  if (!turns_.empty() && running_ < most_running_) {
    next_round_ = loop_.after({}, [this] { admit_waiting(); });
  }
}

void Admission::admit_waiting() {
  while (!turns_.empty() && running_ < most_running_) {
    std::string tenant = turns_.pop();
    Lane& lane = lanes_.at(tenant);
    lane.turn = {};
    Ticket* ticket = lane.waiting.pop();
    admit(*ticket, lane);
    review(tenant);
    std::exchange(ticket->on_admitted_, nullptr)();
  }
}

Admission::Counts Admission::counts(const std::string& tenant) const {
  auto lane = lanes_.find(tenant);
  if (lane == lanes_.end()) return {};
  return {lane->second.running, lane->second.waiting.size()};
}

Admission::Counts Admission::totals() const {
  Counts totals{.running = running_};
  for (const auto& [tenant, lane] : lanes_) totals.waiting += lane.waiting.size();
  return totals;
}

}  // namespace brood::jobs

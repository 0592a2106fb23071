#include "shim/daemon/jobs/admission.h"

namespace brood::jobs {
namespace {

size_t room(size_t most, size_t taken) { return most - std::min(most, taken); }

Failure busy(std::string_view who, Admission::Counts now) {
  return fail("busy: {} has {} jobs running and {} waiting, which is its limit; try again later",
              who, now.running, now.waiting);
}

}  // namespace

Admission::Ticket::~Ticket() {
  Lane& lane = admission_.lanes_.at(tenant_);
  if (admitted_) {
    --lane.running;
    --lane.share->now.running;
    --admission_.running_;
  } else {
    place_ = {};
    --lane.share->now.waiting;
  }
  admission_.review(tenant_);
}

Result<std::shared_ptr<Admission::Ticket>> Admission::request(const std::string& tenant,
                                                              const Bounds& bounds,
                                                              std::function<void()> on_admitted) {
  Lane& lane = lane_for(tenant, bounds);
  Share& share = *lane.share;
  bool is_next = lane.waiting.empty() && share.turns.empty() && turns_.empty();
  bool starts = is_next && lane.running < lane.most.running &&
                share.now.running < share.most.running && running_ < most_running_;
  if (Result<> may_wait = starts ? Result<>() : check_room(tenant, lane); !may_wait) {
    review(tenant);
    return Failure(may_wait.error());
  }
  std::shared_ptr<Ticket> ticket(new Ticket(*this, tenant));
  if (starts) {
    admit(*ticket, lane);
    return ticket;
  }
  ticket->on_admitted_ = std::move(on_admitted);
  ticket->place_ = lane.waiting.push("", ticket.get());
  ++share.now.waiting;
  review(tenant);
  return ticket;
}

Admission::Lane& Admission::lane_for(const std::string& tenant, const Bounds& bounds) {
  const std::string& name = bounds.pattern.empty() ? tenant : bounds.pattern;
  Lane& lane = lanes_[tenant];
  if (lane.share == nullptr) {
    lane.share = &shares_[name];
    lane.share->name = name;
    ++lane.share->lanes;
  }
  lane.most = bounds.tenant;
  if (lane.share->name == name) lane.share->most = bounds.share;
  return lane;
}

// Places that came free a moment ago belong to those at the head of the queue.
Result<> Admission::check_room(const std::string& tenant, const Lane& lane) const {
  const Share& share = *lane.share;
  size_t free = std::min(room(share.most.running, share.now.running), most_running_ - running_);
  if (lane.waiting.size() >=
      lane.most.waiting + std::min(free, room(lane.most.running, lane.running))) {
    return busy(tenant.empty() ? "the daemon" : "tenant " + tenant,
                {lane.running, lane.waiting.size()});
  }
  if (share.now.waiting >= share.most.waiting + free)
    return busy("tenant " + share.name, share.now);
  return {};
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
  ++lane.share->now.running;
  ++running_;
}

void Admission::review(const std::string& tenant) {
  Lane& lane = lanes_.at(tenant);
  Share& share = *lane.share;
  if (lane.waiting.empty() || lane.running >= lane.most.running) {
    lane.turn = {};
  } else if (!lane.turn) {
    lane.turn = share.turns.push("", tenant);
  }
  if (share.turns.empty() || share.now.running >= share.most.running) {
    share.turn = {};
  } else if (!share.turn) {
    share.turn = turns_.push("", &share);
  }
  if (lane.waiting.empty() && lane.running == 0) {
    lanes_.erase(tenant);
    if (--share.lanes == 0) shares_.erase(shares_.find(share.name));
  }
  // Later, because a ticket may end in the middle of anything.
  if (!turns_.empty() && running_ < most_running_) {
    next_round_ = loop_.after({}, [this] { admit_waiting(); });
  }
}

void Admission::admit_waiting() {
  while (!turns_.empty() && running_ < most_running_) {
    Share& share = *turns_.pop();
    share.turn = {};
    std::string tenant = share.turns.pop();
    Lane& lane = lanes_.at(tenant);
    lane.turn = {};
    Ticket* ticket = lane.waiting.pop();
    --share.now.waiting;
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

#include "shim/daemon/pool/pool.h"

#include <algorithm>

#include "base/log.h"
#include "base/process.h"

namespace brood::pool {
namespace {

using namespace std::chrono_literals;

// Enough to keep the CPUs busy while keepers wait for the kernel's lock on networks. More would
// only wait for the zygote, which forks one at a time, and take CPU from other tenants' jobs.
constexpr size_t kMostBuilding = 4;
constexpr size_t kMostBuildingCustom = 2;

// A short job is over by then, and its end starts the refill sooner.
constexpr auto kRefillDelay = 10ms;
constexpr auto kShrinkInterval = 5s;

// After this many requests in a row with one Lease, the next is expected to have it too. A wrong
// guess wastes a spare.
constexpr int kHabit = 3;

// A spare may be lost by chance, as to the OOM killer. This many in a row is no chance.
constexpr int kFailuresTolerated = 3;
constexpr int kLossesTolerated = 16;

}  // namespace

Pool::Pool(Core& core, std::string name, size_t fewest, size_t most, Source source)
    : core_(core),
      name_(std::move(name)),
      fewest_(fewest),
      most_(most),
      source_(std::move(source)),
      target_(fewest) {}

void Pool::open(SharedBlueprint blueprint, pid_t zygote, bool prove) {
  blueprint_ = std::move(blueprint);
  zygote_ = zygote;
  proving_ = prove;
  failures_ = 0;
  refill();
}

void Pool::close() {
  blueprint_ = nullptr;
  proving_ = false;
  unplaced_.reset();
  parked_.clear();
  building_custom_ = 0;
  for (auto& [id, building] : std::exchange(building_, {})) {
    std::shared_ptr<Taker> taker = building.order ? building.order->taker.lock() : nullptr;
    if (taker) (*taker)(fail_code(EAGAIN, "the zygote died"));
  }
}

void Pool::retire() {
  fewest_ = most_ = target_ = 0;
  unplaced_.reset();
  parked_.clear();
}

void Pool::fail_waiting(const std::string& cause) {
  while (!waiting_.empty()) waiting_.pop()(fail("{}", cause));
  while (!orders_.empty()) {
    if (auto taker = orders_.pop().taker.lock()) (*taker)(fail("{}", cause));
  }
}

std::unique_ptr<SandboxHandle> Pool::take(const std::string& tenant,
                                          const std::optional<Lease>& lease) {
  repeats_ = lease == last_lease_ ? std::min(repeats_ + 1, kHabit) : 1;
  last_lease_ = lease;
  auto serves = [&](const auto& spare) { return !spare->lease() || spare->lease() == lease; };
  auto found = std::ranges::find_if(parked_, serves);
  if (found == parked_.end() || waiting_.has(tenant)) return nullptr;
  std::unique_ptr<SandboxHandle> sandbox = std::move(*found);
  parked_.erase(found);
  losses_ = 0;
  bool is_dry = !has_open_spare();
  if (is_dry) grow();
  if (is_dry || !refill_timer_) refill_after(is_dry ? 0ms : kRefillDelay);
  return sandbox;
}

events::Subscription Pool::wait(const std::string& tenant, SharedBlueprint custom, Taker taker) {
  refill_after(0ms);
  if (!custom) {
    grow();
    return waiting_.push(tenant, std::move(taker));
  }
  auto shared = std::make_shared<Taker>(std::move(taker));
  auto place =
      std::make_shared<events::Subscription>(orders_.push(tenant, {std::move(custom), shared}));
  return events::Subscription([shared, place] {});  // holds both until it ends
}

SharedBlueprint Pool::expects(const Lease& lease) const {
  bool is_habit = lease == last_lease_ && repeats_ >= kHabit;
  return is_habit && target_ >= 2 && !has_waiting() && !reserved_lease() ? blueprint_ : nullptr;
}

events::Subscription Pool::reserve(Lease lease, sandbox::Tenancy tenancy) {
  unplaced_ = {std::move(lease), std::move(tenancy)};
  place_reservation();
  return events::Subscription([this, alive = std::weak_ptr(alive_), mine = ++reservations_] {
    if (alive.expired() || mine != reservations_ || !reserved_lease()) return;
    cancel_reservation();
    refill_after(0ms);
  });
}

// One spare must be left for everyone else.
void Pool::place_reservation() {
  if (!unplaced_ || unplaced_->lease != last_lease_ || parked_.size() < 2) return;
  auto [lease, tenancy] = *std::exchange(unplaced_, std::nullopt);
  (void)parked_.front()->move_in(std::move(lease), std::move(tenancy));  // on_exit() will follow
}

std::optional<Lease> Pool::reserved_lease() const {
  if (unplaced_) return unplaced_->lease;
  return parked_.empty() ? std::nullopt : parked_.front()->lease();
}

void Pool::cancel_reservation() {
  unplaced_.reset();
  if (reserved_lease()) parked_.pop_front();
}

void Pool::refill() {
  refill_timer_ = {};
  if (reserved_lease() != last_lease_) cancel_reservation();
  while (blueprint_ && building_custom_ < kMostBuildingCustom && !orders_.empty()) {
    start_building(orders_.pop());
  }
  if (auto left = paused_until_ - events::Clock::now(); left > 0ms && waiting_.empty()) {
    return refill_after(left);
  }
  auto under_way = [this] { return building_.size() - building_custom_; };
  auto wanted = [this] { return proving_ ? 1 : target_ + waiting_.size(); };
  // A failure sets the timer, and so ends this round.
  while (blueprint_ && !refill_timer_ && under_way() < (failures_ > 0 ? 1 : kMostBuilding) &&
         parked_.size() + under_way() < wanted()) {
    start_building(std::nullopt);
  }
}

void Pool::start_building(std::optional<Order> order) {
  uint64_t id = ++serial_;
  auto sandbox = source_.make({core_, id, order ? order->blueprint : blueprint_, *this});
  SandboxHandle& started = *sandbox;
  if (order) ++building_custom_;
  building_.emplace(id, Building{std::move(sandbox), std::move(order)});
  if (Result<> built = started.build(last_job_moved_); !built)
    on_failure(started, built.error().message);
}

Pool::Building Pool::finish_building(const SandboxHandle& sandbox) {
  Building building = std::move(building_.extract(sandbox.id()).mapped());
  if (building.order) --building_custom_;
  return building;
}

Result<> Pool::fork_spare(SandboxHandle& /*sandbox*/, message::Fork order) {
  return source_.fork(std::move(order));
}

void Pool::on_forked(message::Forked forked) {
  auto building = building_.find(forked.sandbox);
  if (building != building_.end()) building->second.sandbox->on_forked(forked, zygote_);
}

void Pool::on_ready(SandboxHandle& sandbox) {
  Building built = finish_building(sandbox);
  refill_after(0ms);
  if (built.order) {
    if (auto taker = built.order->taker.lock()) (*taker)(std::move(built.sandbox));
    return;
  }
  failures_ = 0;
  if (std::exchange(proving_, false)) source_.on_proven({});
  // Under a backlog one spare stays parked, so that a tenant with no part in it still starts warm.
  bool hold_back = waiting_.size() > 1 && !has_open_spare() && target_ > 0 &&
                   !built.sandbox->blueprint().shape.is_owned;
  if (!waiting_.empty() && !hold_back) {
    waiting_.pop()(std::move(built.sandbox));
  } else if (parked_.size() < most_) {
    parked_.push_back(std::move(built.sandbox));
    place_reservation();
  }
}

bool Pool::has_open_spare() const { return !parked_.empty() && !parked_.back()->lease(); }

void Pool::on_failure(SandboxHandle& sandbox, const std::string& cause) {
  if (!building_.contains(sandbox.id())) {
    // An owned zygote could have sandboxes built for ever, at the host's expense.
    losses_ = std::min(losses_ + 1, kLossesTolerated + 12);
    if (losses_ <= kLossesTolerated) log("zygote {}: a parked spare was lost: {}", name_, cause);
    if (losses_ > kLossesTolerated) {
      paused_until_ = events::Clock::now() + 1ms * (1 << (losses_ - kLossesTolerated));
    }
    refill_after(0ms);
    std::erase_if(parked_, [&](const auto& parked) { return parked.get() == &sandbox; });
    return;
  }
  Building failed = finish_building(sandbox);
  if (!failed.order) return note_failure(cause);
  refill_after(0ms);
  if (auto taker = failed.order->taker.lock()) (*taker)(fail("{}", cause));
}

void Pool::on_exit(SandboxHandle& sandbox, std::optional<events::Exit> exit) {
  on_failure(sandbox, exit ? "the spare " + describe_status(exit->status) : "the spare died");
}

void Pool::note_failure(const std::string& cause) {
  failures_ = std::min(failures_ + 1, 10);
  refill_after(waiting_.empty() ? 1ms * (1 << failures_) : 1ms);
  if (failures_ < kFailuresTolerated) return;
  if (std::exchange(proving_, false)) return source_.on_proven(fail("{}", cause));
  if (failures_ == kFailuresTolerated) log("zygote {}: cannot make a spare: {}", name_, cause);
  if (!waiting_.empty()) waiting_.pop()(fail("{}", cause));
}

void Pool::refill_after(events::Clock::duration delay) {
  refill_timer_ = core_.loop->after(delay, [this] { refill(); });
}

void Pool::grow() {
  target_ = std::min(most_, target_ + 1);
  if (target_ > fewest_) shrink_timer_ = core_.loop->after(kShrinkInterval, [this] { shrink(); });
}

// The pool has not run dry for a while.
void Pool::shrink() {
  target_ = std::max(fewest_, target_ / 2);
  if (target_ < 2) cancel_reservation();
  while (parked_.size() > target_) parked_.pop_back();
  if (target_ > fewest_) shrink_timer_ = core_.loop->after(kShrinkInterval, [this] { shrink(); });
}

}  // namespace brood::pool

// Closes tenants that nothing holds. An open one costs descriptors, cgroups and perhaps a loop
// mount.

#include <algorithm>

#include "shim/daemon/jobs/tenants.h"

namespace brood::jobs {
namespace {

constexpr Duration kUsualIdleTime = std::chrono::minutes(5);
// Holders give no notice when they let go, so a crowd of held tenants is looked at this often.
constexpr Duration kCrowdedInterval = std::chrono::seconds(1);

}  // namespace

// An entry with a misfit holds nothing but that finding, which is too dear to lose.
bool Tenants::is_idle(Entry& entry) {
  std::erase_if(entry.earlier, [](const auto& tenant) { return tenant.expired(); });
  return !entry.opening && !entry.misfit && entry.earlier.empty() && entry.tenant.use_count() <= 1;
}

// A tenant that the config names is closed only to make room.
std::optional<Duration> Tenants::idle_time_of(const TenantName& name) const {
  const TenantConfig* config = config_of(name);
  if (config == nullptr) return kUsualIdleTime;
  if (!config->pattern) return std::nullopt;
  return config->idle_timeout.value_or(kUsualIdleTime);
}

void Tenants::close_idle() {
  if (holder_ == state::Holder::kOneShot) return;
  using Time = events::Clock::time_point;
  Time now = events::Clock::now();
  Time next = Time::max();
  size_t open = 0;
  size_t expired = 0;
  std::vector<std::pair<Time, TenantName>> idle;
  for (auto& [name, entry] : entries_) {
    if (entry.tenant) ++open;
    bool may_close = is_idle(entry);
    if (!may_close) entry.used = now;
    std::optional<Duration> patience = idle_time_of(name);
    Time expiry = patience ? entry.used + *patience : Time::max();
    if (expiry <= now) {
      ++expired;
      idle.emplace_back(Time::min(), name);
      continue;
    }
    if (may_close) idle.emplace_back(entry.used, name);
    next = std::min(next, may_close ? expiry : std::max(expiry, now + kCrowdedInterval));
  }
  std::sort(idle.begin(), idle.end());
  size_t closed = std::max(expired, idle.size() - std::min(idle.size(), most_idle_));
  for (size_t i = 0; i < closed; ++i) close(idle[i].second);

  if (open > closed + most_idle_) next = std::min(next, now + kCrowdedInterval);
  closing_ = {};
  if (next != Time::max()) closing_ = core_.loop->after(next - now, [this] { close_idle(); });
}

void Tenants::close(const TenantName& name) {
  entries_.erase(name);
  unmount(name);
}

// The worker keeps to the order of its tasks, so this is done before the tenant is opened again.
void Tenants::unmount(const TenantName& name) {
  auto work = [this, name] {
    if (state_) state_->close_tenant(name);
    return true;
  };
  std::ignore = disk_worker_->run(std::move(work), [](bool) {});
}

events::Subscription Tenants::remove(const TenantName& name, Done done) {
  events::FairQueue<Opened> waiting;
  if (auto entry = entries_.extract(name)) waiting = std::move(entry.mapped().waiting);
  events::Subscription removing = disk_worker_->run(
      [this, name] { return open_state().and_then([&] { return state_->remove_tenant(name); }); },
      std::move(done));
  while (!waiting.empty()) waiting.pop()(fail("tenant {} was removed", name.str()));
  return removing;
}

}  // namespace brood::jobs

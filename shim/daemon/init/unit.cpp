#include "shim/daemon/init/unit.h"

namespace brood::init {

std::string_view to_string(Unit::State state) {
  constexpr std::string_view kNames[] = {"stopped", "starting", "running", "stopping",
                                         "restarting"};
  return kNames[static_cast<int>(state)];
}

events::Subscription Unit::watch(std::function<void()> on_change) {
  watchers_->emplace(++serial_, std::move(on_change));
  return events::Subscription([weak = std::weak_ptr(watchers_), serial = serial_] {
    if (auto watchers = weak.lock()) watchers->erase(serial);
  });
}

void Unit::set_state(State state) {
  if (std::exchange(state_, state) == state) return;
  for (const auto& [serial, on_change] : Watchers(*watchers_)) {
    if (watchers_->contains(serial)) on_change();
  }
}

void ZygoteUnit::adopt(std::shared_ptr<pool::ZygoteHandle> zygote) {
  following_ = {};
  zygote_ = std::move(zygote);
  failure_.clear();
  if (!zygote_) return set_state(State::kStopped);
  config_ = zygote_->config();
  following_ = zygote_->observe([this] { follow(); });
  follow();
}

void ZygoteUnit::follow() {
  // In the order of pool::ZygoteHandle::State.
  constexpr State kStates[] = {State::kStopped,    State::kStarting, State::kRunning,
                               State::kRestarting, State::kRunning,  State::kStopped};
  failure_ = zygote_->last_failure();
  if (!failure_.empty()) cause = {};
  set_state(kStates[static_cast<int>(zygote_->state())]);
}

}  // namespace brood::init

// A queue that takes from each key in turn, so that one key's backlog does not delay another's.
#pragma once

#include <list>
#include <map>
#include <memory>
#include <string>

#include "shim/daemon/events/loop.h"

namespace brood::events {

template <class T>
class FairQueue {
 public:
  bool empty() const { return state_->turns.empty(); }
  size_t size() const { return state_->places.size(); }
  bool has(const std::string& key) const { return state_->lanes.contains(key); }

  // Ending the Subscription takes the item out, if it is still waiting.
  [[nodiscard]] Subscription push(const std::string& key, T item) {
    auto [lane, is_new] = state_->lanes.try_emplace(key);
    if (is_new) lane->second.turn = state_->turns.insert(state_->turns.end(), key);
    uint64_t serial = ++state_->serial;
    lane->second.items.emplace(serial, std::move(item));
    state_->places.emplace(serial, key);
    return Subscription([weak = std::weak_ptr(state_), serial] {
      auto state = weak.lock();
      if (state && state->places.contains(serial)) state->take(serial);
    });
  }

  T pop() {
    State& state = *state_;
    Lane& lane = state.lanes.at(state.turns.front());
    state.turns.splice(state.turns.end(), state.turns, lane.turn);
    return state.take(lane.items.begin()->first);
  }

 private:
  struct Lane {
    std::map<uint64_t, T> items;
    std::list<std::string>::iterator turn;
  };
  struct State {
    std::map<std::string, Lane> lanes;
    std::list<std::string> turns;
    std::map<uint64_t, std::string> places;
    uint64_t serial = 0;

    T take(uint64_t item) {
      auto lane = lanes.find(places.extract(item).mapped());
      T taken = std::move(lane->second.items.extract(item).mapped());
      if (lane->second.items.empty()) {
        turns.erase(lane->second.turn);
        lanes.erase(lane);
      }
      return taken;
    }
  };
  std::shared_ptr<State> state_ = std::make_shared<State>();
};

}  // namespace brood::events

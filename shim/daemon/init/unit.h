// What the supervisor starts and stops by name: a service or a zygote.
#pragma once

#include <deque>
#include <functional>
#include <map>
#include <memory>

#include "shim/daemon/init/actions.h"
#include "shim/daemon/pool/zygote_handle.h"

namespace brood::init {

class Unit {
 public:
  enum class State : uint8_t { kStopped, kStarting, kRunning, kStopping, kRestarting };

  Unit() = default;
  Unit(const Unit&) = delete;
  Unit& operator=(const Unit&) = delete;
  virtual ~Unit() = default;

  virtual const std::string& name() const = 0;
  virtual const Supervision& supervision() const = 0;
  // The zygote without which it is not to run, if any.
  virtual std::string_view tied_to() const = 0;

  virtual void start() = 0;
  virtual void stop() = 0;
  // Starts one that is stopped, and leaves one that is restarting alone.
  virtual void restart() = 0;

  State state() const { return state_; }
  // Why it last ended unasked, or could not start. Empty if all went well.
  const std::string& failure() const { return failure_; }
  // Calls `on_change` after each change of state.
  [[nodiscard]] events::Subscription watch(std::function<void()> on_change);

  // The supervisor's notes.
  Cause cause;            // of its coming changes of state
  bool disabled = false;  // class_start passes it over
  bool removed = false;   // by a reload
  uint64_t restarts = 0;
  std::deque<events::Clock::time_point> deaths;

 protected:
  void set_state(State state);
  std::string failure_;

 private:
  using Watchers = std::map<uint64_t, std::function<void()>>;

  State state_ = State::kStopped;
  uint64_t serial_ = 0;
  std::shared_ptr<Watchers> watchers_ = std::make_shared<Watchers>();
};

std::string_view to_string(Unit::State state);

// A zygote restarts by itself, so this only passes words on.
class ZygoteUnit final : public Unit {
 public:
  // Follows this zygote from now on. With null, the unit is stopped and its zygote left alone.
  void adopt(std::shared_ptr<pool::ZygoteHandle> zygote);
  const std::shared_ptr<pool::ZygoteHandle>& zygote() const { return zygote_; }

  const std::string& name() const override { return config_.name; }
  const Supervision& supervision() const override { return config_.supervision; }
  std::string_view tied_to() const override { return config_.parent; }
  void start() override { zygote_->start(); }
  void stop() override { zygote_->stop(); }
  void restart() override { zygote_->restart(); }

 private:
  void follow();

  ZygoteConfig config_;
  std::shared_ptr<pool::ZygoteHandle> zygote_;
  events::Subscription following_;
};

}  // namespace brood::init

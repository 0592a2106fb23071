// Properties, and the queue of events whose actions run one command at a time.
#pragma once

#include <deque>
#include <functional>
#include <memory>
#include <set>

#include "policy/boot_config.h"
#include "policy/properties.h"
#include "shim/daemon/events/loop.h"

namespace brood::init {

// Shared by all that follows from one happening: the boot, a death, or the operator's word.
// It is how a cycle is told from honest repetition.
struct Cause {
  // How often each action has run, by its place in the config.
  std::shared_ptr<std::map<std::string, int>> runs = std::make_shared<std::map<std::string, int>>();
  // Along a chain of `onrestart` commands, those that have restarted. None does so twice.
  std::shared_ptr<std::set<std::string>> restarted;
};

class Actions {
 public:
  using Done = std::function<void(Result<>)>;

  struct Handlers {
    // Carries out a command whose properties are expanded. If that takes time, it returns a
    // Subscription, and calls `done` later.
    std::function<Result<events::Subscription>(const RcCommand&, const Cause&, Done done)> perform;
    std::function<void()> on_idle;
  };

  Actions(events::Loop& loop, Properties properties, Handlers handlers)
      : loop_(loop), properties_(std::move(properties)), handlers_(std::move(handlers)) {}

  void configure(std::vector<ActionConfig> actions) { actions_ = std::move(actions); }
  void boot();
  // Drops what is queued, and runs nothing more.
  void halt();
  bool is_halted() const { return state_ == State::kHalted; }

  void trigger(const std::string& event, const Cause& cause);
  void enqueue(const ActionConfig& action, const Cause& cause);
  void set_property(const std::string& name, const std::string& value, const Cause& cause);

  const Properties& properties() const { return properties_; }
  // The commands of the actions whose event has fired and whose conditions hold now.
  std::vector<RcCommand> commands_in_force() const;

 private:
  enum class State : uint8_t {
    kBooting,   // a property that changes fires nothing yet
    kWatching,  // it does
    kHalted,
  };

  struct Event {
    enum Kind : uint8_t { kNamed, kChange, kAllProperties, kAction };
    Kind kind = kNamed;
    Cause cause;
    std::string name;
    std::string value;
    ActionConfig action;
  };

  void push(Event event);
  bool conditions_hold(const ActionConfig& action, const Event* change = nullptr) const;
  bool matches(const ActionConfig& action, const Event& event) const;
  void take_event();
  void take_action(const ActionConfig& action);
  void step();
  Result<events::Subscription> perform(RcCommand command, Done done);

  events::Loop& loop_;
  Properties properties_;
  Handlers handlers_;
  std::vector<ActionConfig> actions_;
  std::set<std::string> fired_;
  State state_ = State::kBooting;

  std::deque<Event> events_;
  std::deque<RcCommand> commands_;  // of the event at hand
  Cause cause_;
  events::Subscription busy_;  // the next turn, or the command that is being waited for
};

}  // namespace brood::init

#include "shim/daemon/init/actions.h"

#include <algorithm>

#include "base/log.h"
#include "base/text.h"

namespace brood::init {
namespace {

constexpr int kMostRunsForOneCause = 100;

bool tests(const ActionConfig& action, const std::string& name) {
  return action.event.empty() &&
         std::ranges::count(action.conditions, name, &ActionConfig::Condition::property) != 0;
}

}  // namespace

void Actions::boot() {
  Cause cause;
  for (const char* event : {"early-init", "init", "late-init"}) trigger(event, cause);
  push({Event::kAllProperties, cause});
}

void Actions::halt() {
  state_ = State::kHalted;
  busy_ = {};
}

void Actions::trigger(const std::string& event, const Cause& cause) {
  push({Event::kNamed, {cause.runs}, event});
}

void Actions::enqueue(const ActionConfig& action, const Cause& cause) {
  if (!action.commands.empty()) push({.kind = Event::kAction, .cause = cause, .action = action});
}

void Actions::set_property(const std::string& name, const std::string& value, const Cause& cause) {
  properties_[name] = value;
  if (value.empty()) properties_.erase(name);
  auto tests_it = [&](const ActionConfig& action) { return tests(action, name); };
  if (state_ == State::kWatching && std::ranges::any_of(actions_, tests_it)) {
    push({Event::kChange, {cause.runs}, name, value});
  }
}

void Actions::push(Event event) {
  if (is_halted()) return;
  events_.push_back(std::move(event));
  if (!busy_) busy_ = loop_.after({}, [this] { step(); });
}

// A change is judged by the value that it set, though the property may have moved on since.
bool Actions::conditions_hold(const ActionConfig& action, const Event* change) const {
  return std::ranges::all_of(action.conditions, [&](const ActionConfig::Condition& condition) {
    bool changed = change != nullptr && change->name == condition.property;
    std::string_view value = changed ? change->value : property(properties_, condition.property);
    return condition.value == "*" ? !value.empty() : condition.value == value;
  });
}

bool Actions::matches(const ActionConfig& action, const Event& event) const {
  if (event.kind == Event::kChange) {
    return tests(action, event.name) && conditions_hold(action, &event);
  }
  return action.event == event.name && conditions_hold(action);
}

std::vector<RcCommand> Actions::commands_in_force() const {
  std::vector<RcCommand> commands;
  for (const ActionConfig& action : actions_) {
    if (!fired_.contains(action.event) || !conditions_hold(action)) continue;
    commands.insert(commands.end(), action.commands.begin(), action.commands.end());
  }
  return commands;
}

void Actions::take_event() {
  Event event = std::move(events_.front());
  events_.pop_front();
  cause_ = event.cause;
  if (event.kind == Event::kAction) return take_action(event.action);
  if (event.kind != Event::kChange) fired_.insert(event.name);
  if (event.kind == Event::kAllProperties) state_ = State::kWatching;
  for (const ActionConfig& action : actions_) {
    if (matches(action, event)) take_action(action);
  }
}

void Actions::take_action(const ActionConfig& action) {
  int runs = ++(*cause_.runs)[action.where.str()];
  if (runs <= kMostRunsForOneCause) {
    commands_.insert(commands_.end(), action.commands.begin(), action.commands.end());
  } else if (runs == kMostRunsForOneCause + 1) {
    log("{}: trigger loop: this action has led back to itself {} times, and is cut off",
        action.where.str(), kMostRunsForOneCause);
  }
}

// One command to a turn of the loop, so that requests are served in between.
void Actions::step() {
  while (commands_.empty() && !events_.empty()) take_event();
  if (commands_.empty()) {
    busy_ = {};
    return handlers_.on_idle();
  }
  RcCommand command = std::move(commands_.front());
  commands_.pop_front();
  auto done = [this, where = command.where, name = command.name()](const Result<>& outcome) {
    if (!outcome) log("{}: {}: {}", where.str(), name, printable(outcome.error().message, 2000));
    if (!is_halted()) busy_ = loop_.after({}, [this] { step(); });
  };
  Result<events::Subscription> waiting = perform(std::move(command), done);
  if (!waiting) return done(Failure(waiting.error()));
  if (!*waiting) return done({});
  busy_ = std::move(*waiting);
}

Result<events::Subscription> Actions::perform(RcCommand command, Done done) {
  for (std::string& word : command.arguments) word = TRY(expand(word, properties_));
  return handlers_.perform(command, cause_, std::move(done));
}

}  // namespace brood::init

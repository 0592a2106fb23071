// What each command of an action does, and the operator's words that do the same.

#include <algorithm>

#include "base/log.h"
#include "shim/daemon/init/supervisor.h"

namespace brood::init {

using events::Subscription;
using State = Unit::State;

Result<Subscription> Supervisor::perform(const RcCommand& command, const Cause& cause, Done done) {
  const std::vector<std::string>& words = command.arguments;
  switch (command.verb) {
    case RcCommand::kTrigger:
      actions_.trigger(words[0], cause);
      break;
    case RcCommand::kStart:
    case RcCommand::kStop:
    case RcCommand::kRestart:
    case RcCommand::kRestartIfRunning:
    case RcCommand::kEnable:
      order(command.verb, *TRY(find(words[0])), cause);
      break;
    case RcCommand::kClassStart:
    case RcCommand::kClassStop:
    case RcCommand::kClassReset:
    case RcCommand::kClassRestart:
      order_class(command.verb, words[0], cause);
      break;
    case RcCommand::kExec:
    case RcCommand::kExecBackground:
      return execute(command, std::move(done));
    case RcCommand::kExecStart:
      return execute_service(words[0], cause, std::move(done));
    case RcCommand::kSetprop:
      TRY(set_property(words[0], words[1], cause));
      break;
    case RcCommand::kWrite:
    case RcCommand::kMkdir:
      return stage_.worker.run([command] { return perform_file_command(command); },
                               std::move(done));
    case RcCommand::kExport:
      exported_.push_back(words[0] + "=" + words[1]);
      exported_ = effective_env(exported_);
      break;
  }
  return Subscription();
}

Result<> Supervisor::set_property(const std::string& name, const std::string& value,
                                  const Cause& cause) {
  TRY(check_assignment(properties(), name, value));
  actions_.set_property(name, value, cause);
  return {};
}

void Supervisor::order(RcCommand::Verb verb, Unit& unit, const Cause& cause) {
  if (verb == RcCommand::kEnable) {
    if (!std::exchange(unit.disabled, false)) return;
    auto in_class = [&](const std::string& name) { return started_classes_.contains(name); };
    if (std::ranges::any_of(unit.supervision().classes, in_class)) {
      order(RcCommand::kStart, unit, cause);
    }
    return;
  }
  bool restarts = verb == RcCommand::kRestart || verb == RcCommand::kRestartIfRunning;
  bool was_stopped = unit.state() == State::kStopped;
  if (verb == RcCommand::kRestartIfRunning && was_stopped) return;
  if (restarts && cause.restarted && !cause.restarted->insert(unit.name()).second) return;
  bool stops = verb == RcCommand::kStop || verb == RcCommand::kClassStop;
  unit.cause = restarts ? cause : Cause{cause.runs};
  if (verb != RcCommand::kClassStop) unit.disabled = stops;
  stops ? unit.stop() : restarts ? unit.restart() : unit.start();

  // What is tied to a zygote stops with it, and comes back with it.
  for (Unit* other : units()) {
    if (other->tied_to() != unit.name()) continue;
    if (stops) order(RcCommand::kClassStop, *other, cause);
    if (!stops && was_stopped && !other->disabled) order(RcCommand::kStart, *other, cause);
  }
}

void Supervisor::order_class(RcCommand::Verb verb, const std::string& name, const Cause& cause) {
  if (verb == RcCommand::kClassReset) verb = RcCommand::kClassStop;
  if (verb == RcCommand::kClassStart) started_classes_.insert(name);
  if (verb == RcCommand::kClassStop) started_classes_.erase(name);
  for (Unit* unit : units()) {
    if (std::ranges::count(unit->supervision().classes, name) == 0) continue;
    if (verb == RcCommand::kClassStop) order(verb, *unit, cause);
    if (verb == RcCommand::kClassRestart) order(RcCommand::kRestartIfRunning, *unit, cause);
    if (verb == RcCommand::kClassStart && !unit->disabled) order(RcCommand::kStart, *unit, cause);
  }
}

Result<Subscription> Supervisor::execute(const RcCommand& command, Done done) {
  bool waits = command.verb == RcCommand::kExec;
  if (!waits) {
    done = [where = command.where](const Result<>& outcome) {
      if (!outcome) log("{}: exec_background: {}", where.str(), outcome.error().message);
    };
  }
  auto program = programs_.emplace(programs_.end());
  auto on_ended = [this, program, done = std::move(done),
                   name = command.arguments[0]](const Result<>& outcome) {
    programs_.erase(program);
    done(context(outcome, "{}", name));
  };
  *program = make_run(
      {.command = command.arguments, .folder = command.folder, .options = command.identity},
      {[] {}, on_ended});
  if (!waits) return Subscription();
  start_zygotes();  // the program may want them, and may take long
  return Subscription([] {});
}

Result<Subscription> Supervisor::execute_service(const std::string& name, const Cause& cause,
                                                 Done done) {
  auto* service = dynamic_cast<Service*>(TRY(find(name)));
  if (service == nullptr) return fail("{} is a zygote; use start", name);
  if (service->state() != State::kStopped) return fail("{} is running already", name);
  service->cause = {cause.runs};
  service->start_once();
  start_zygotes();
  return service->watch([service, done = std::move(done)] {
    if (service->state() == State::kStopped) done({});  // it has logged any failure itself
  });
}

Result<Subscription> Supervisor::control(RcCommand::Verb verb, const std::string& name, Done done) {
  if (actions_.is_halted()) return fail("the daemon is shutting down");
  Unit* unit = TRY(find(name));
  order(verb, *unit, {});
  if (auto* service = dynamic_cast<Service*>(unit)) service->hurry();

  State wanted = verb == RcCommand::kStop ? State::kStopped : State::kRunning;
  if (unit->state() == wanted) return Subscription();
  return unit->watch([unit, wanted, done = std::move(done)] {
    if (unit->state() == wanted) return done({});
    if (!unit->failure().empty()) return done(fail("{}", unit->failure()));
    if (unit->state() == State::kStopped) return done(fail("{} was stopped", unit->name()));
    if (wanted == State::kStopped) done(fail("{} was started again", unit->name()));
  });
}

}  // namespace brood::init

// The supervisor's units, and what follows from their deaths. Its commands are in commands.cpp.

#include "shim/daemon/init/supervisor.h"

#include <algorithm>

#include "base/paths.h"
#include "base/text.h"
#include "shim/daemon/pool/zygote_image.h"

namespace brood::init {
namespace {

using namespace std::chrono_literals;
using State = Unit::State;

// As in Android's init.
constexpr size_t kMostCriticalDeaths = 4;
constexpr Duration kUsualCriticalWindow = 4min;

}  // namespace

Supervisor::Supervisor(pool::Core& core, events::Worker& worker, Setup setup)
    : stage_{core, worker, parent_of(setup.socket_path)},
      on_fatal_(std::move(setup.on_fatal)),
      actions_(*core.loop, std::move(setup.properties),
               {std::bind_front(&Supervisor::perform, this), [this] { start_zygotes(); }}),
      exported_{"BROOD_SOCKET=" + setup.socket_path} {}

template <class T>
T& Supervisor::add_unit(std::map<std::string, std::unique_ptr<T>>& units, std::unique_ptr<T> unit,
                        const std::string& name) {
  T& added = *(units[name] = std::move(unit));
  watches_.push_back(added.watch([this, &added] { on_change(added); }));
  return added;
}

void Supervisor::configure(const Config& config, const pool::Zygotes& zygotes) {
  actions_.configure(config.actions);
  for (auto& [name, unit] : zygotes_) {
    unit->removed = !zygotes.contains(name);
    if (unit->removed) unit->adopt(nullptr);
  }
  for (const auto& [name, zygote] : zygotes) {
    if (!zygotes_.contains(name)) add_unit(zygotes_, std::make_unique<ZygoteUnit>(), name);
    ZygoteUnit& unit = *zygotes_.at(name);
    unit.disabled = zygote->state() == pool::ZygoteHandle::State::kStopped;
    unit.adopt(zygote);
  }
  for (auto& [name, service] : services_) {
    if (config.find_service(name) != nullptr) continue;
    service->removed = true;
    service->stop();
  }
  service_order_.clear();
  for (const ServiceConfig& service : config.services) configure_service(service);
}

void Supervisor::configure_service(const ServiceConfig& config) {
  bool is_new = !services_.contains(config.name);
  if (is_new) {
    auto launcher = std::bind_front(&Supervisor::launch, this);
    add_unit(services_, std::make_unique<Service>(*stage_.core.loop, config, launcher),
             config.name);
  }
  Service& service = *services_.at(config.name);
  service_order_.push_back(&service);
  is_new = std::exchange(service.removed, false) || is_new;
  bool has_changed = service.config().source != config.source;
  service.reconfigure(config);
  if (is_new) {
    service.disabled = config.supervision.disabled;
    if (phase_ != Phase::kConfiguring) start_newcomer(service);
  } else if (has_changed && service.state() != State::kStopped) {
    order(RcCommand::kRestart, service, {});
    service.hurry();
  }
}

// Starts a service that a reload added, if it would be running had it been there from the start.
void Supervisor::start_newcomer(Service& service) {
  auto starts_it = [&](const RcCommand& command) {
    std::string name = expand(command.arguments[0], properties()).value_or("");
    if (command.verb == RcCommand::kStart) return name == service.name();
    return command.verb == RcCommand::kClassStart && !service.disabled &&
           std::ranges::count(service.supervision().classes, name) != 0;
  };
  if ((!service.config().zygote.empty() && !service.disabled) ||
      std::ranges::any_of(actions_.commands_in_force(), starts_it)) {
    order(RcCommand::kStart, service, {});
  }
}

void Supervisor::boot() {
  phase_ = Phase::kRunningActions;
  actions_.boot();
}

void Supervisor::start_zygotes() {
  if (phase_ >= Phase::kStartingZygotes) return;
  phase_ = Phase::kStartingZygotes;
  for (auto& [name, unit] : zygotes_) {
    if (unit->state() != State::kStopped) unit->start();
  }
}

void Supervisor::on_zygotes_up() {
  phase_ = Phase::kZygotesUp;
  while (!waiting_for_zygotes_.empty()) waiting_for_zygotes_.pop()();
  for (Service* service : service_order_) {
    const std::string& zygote = service->config().zygote;
    if (zygote.empty() || service->disabled || zygotes_.at(zygote)->state() == State::kStopped) {
      continue;
    }
    order(RcCommand::kStart, *service, {});
  }
}

void Supervisor::halt() { actions_.halt(); }

void Supervisor::stop_services(bool at_once) {
  for (auto& [name, service] : services_) at_once ? service->kill() : service->stop();
  for (auto& program : programs_) at_once ? program->kill() : program->terminate();
}

bool Supervisor::is_quiet() const {
  return programs_.empty() && std::ranges::all_of(services_, [](const auto& entry) {
           return entry.second->state() == State::kStopped;
         });
}

std::vector<Unit*> Supervisor::units() const {
  std::vector<Unit*> all;
  for (const auto& [name, unit] : zygotes_) {
    if (!unit->removed) all.push_back(unit.get());
  }
  all.insert(all.end(), service_order_.begin(), service_order_.end());
  return all;
}

Result<Unit*> Supervisor::find(const std::string& name) const {
  std::vector<std::string_view> names;
  for (Unit* unit : units()) {
    if (unit->name() == name) return unit;
    names.push_back(unit->name());
  }
  return fail("there is no service or zygote '{}'{}", printable(name), did_you_mean(name, names));
}

std::vector<protocol::ServiceStatus> Supervisor::status() const {
  std::vector<protocol::ServiceStatus> listed;
  listed.reserve(service_order_.size());
  for (const Service* service : service_order_) {
    listed.push_back({service->name(), to_string(service->state()), service->pid(),
                      service->restarts, service->config().zygote, service->failure()});
  }
  return listed;
}

void Supervisor::on_change(Unit& unit) {
  actions_.set_property(std::string(kStatePrefix) + unit.name(),
                        unit.removed ? "" : std::string(to_string(unit.state())), unit.cause);
  if (unit.state() == State::kRestarting && !actions_.is_halted()) on_restarting(unit);
}

void Supervisor::on_restarting(Unit& unit) {
  ++unit.restarts;
  Cause cause = unit.cause;
  if (!cause.restarted) cause.restarted = std::make_shared<std::set<std::string>>();
  cause.restarted->insert(unit.name());
  actions_.enqueue(unit.supervision().onrestart, cause);
  // A system server takes its zygote with it. A zygote takes that, and its child zygotes.
  bool is_service = dynamic_cast<Service*>(&unit) != nullptr;
  for (Unit* other : units()) {
    if (other->tied_to() == unit.name() || (is_service && unit.tied_to() == other->name())) {
      order(RcCommand::kRestartIfRunning, *other, cause);
    }
  }
  if (unit.supervision().critical && !unit.failure().empty()) count_death(unit);
}

void Supervisor::count_death(Unit& unit) {
  // What is tied to a zygote has a remedy short of stopping the daemon.
  Duration window = unit.supervision().critical_window.value_or(
      unit.tied_to().empty() ? kUsualCriticalWindow : Duration{});
  events::Clock::time_point now = events::Clock::now();
  unit.deaths.push_back(now);
  if (unit.deaths.size() <= kMostCriticalDeaths) return;
  if (now - unit.deaths.front() < window) {
    on_fatal_(Error{fmt::format("{} is critical, and has died {} times within {}", unit.name(),
                                unit.deaths.size(), brood::to_string(window))});
  }
  unit.deaths.pop_front();
}

events::Subscription Supervisor::launch(const ServiceConfig& config, ServiceRun::Observer observer,
                                        Service::Launched launched) {
  // `config` is the service's own member, so a reload that comes in between is heeded.
  auto now = [this, &config, observer = std::move(observer), launched = std::move(launched)] {
    launched(apply_properties(config, properties()).map([&](ServiceConfig settled) {
      return make_run(std::move(settled), observer);
    }));
  };
  if (config.zygote.empty() || phase_ == Phase::kZygotesUp) return stage_.core.loop->after({}, now);
  return waiting_for_zygotes_.push("", now);
}

std::unique_ptr<ServiceRun> Supervisor::make_run(ServiceConfig config,
                                                 ServiceRun::Observer observer) {
  std::vector<std::string>& env = config.options.env;
  std::shared_ptr<pool::ZygoteHandle> zygote;
  if (!config.zygote.empty()) {
    zygote = zygotes_.at(config.zygote)->zygote();
    if (pool::runs_in_image(zygote->config())) config.folder = "/";
    const std::vector<std::string>& preloaded_with = zygote->config().options.env;
    env.insert(env.begin(), preloaded_with.begin(), preloaded_with.end());
  }
  env.insert(env.begin(), exported_.begin(), exported_.end());
  return std::make_unique<ServiceRun>(stage_, std::move(config), zygote, std::move(observer));
}

}  // namespace brood::init

#include "shim/daemon/server/generation.h"

#include <algorithm>

#include "base/log.h"

namespace brood::daemon {

namespace {

using State = pool::ZygoteHandle::State;

bool is_trusted(const ZygoteConfig& config) { return !config.owner; }

}  // namespace

Generation::Generation(pool::Core& core, CheckedConfig checked_config, Setup setup,
                       const pool::Zygotes& present)
    : checked(std::move(checked_config)),
      loop_(*core.loop),
      on_up_(std::move(setup.on_up)),
      starting_(std::ranges::count_if(checked.config.zygotes, is_trusted)) {
  auto on_first_start = [this, alive = std::weak_ptr(alive_)](const Result<>& outcome) {
    if (!alive.expired()) on_zygote_started(outcome);
  };
  // Each owned zygote is a fork of a trusted one.
  std::vector<ZygoteConfig> configs = checked.config.zygotes;
  std::stable_partition(configs.begin(), configs.end(), is_trusted);
  for (ZygoteConfig& config : configs) {
    if (setup.one_shot) config.fewest_spares = config.most_spares = 0;
    std::string name = config.name;
    bool stopped = config.supervision.disabled;
    if (auto old = present.find(name); old != present.end()) {
      stopped = old->second->state() == State::kStopped &&
                (stopped || !old->second->config().supervision.disabled);
    }
    std::shared_ptr<pool::TrustedZygote> parent;
    if (!config.parent.empty()) {
      parent = std::static_pointer_cast<pool::TrustedZygote>(zygotes.at(config.parent));
    }
    if (config.owner) {
      zygotes[name] =
          jobs::make_owned_zygote(core, setup.tenants, checked.config, zygotes, std::move(config));
    } else {
      zygotes[name] = std::make_shared<pool::TrustedZygote>(
          core, std::move(config), checked.resolver,
          pool::TrustedZygote::Setup{setup.tenants.storage_folder(), setup.one_shot, on_first_start,
                                     parent});
    }
    if (stopped || (parent && parent->state() == State::kStopped)) zygotes[name]->stop();
  }
}

void Generation::on_zygote_started(const Result<>& outcome) {
  if (reporting_ || (outcome && --starting_ > 0)) return;
  reporting_ = loop_.after({}, [on_up = on_up_, outcome] { on_up(outcome); });
}

void Reloader::reload() {
  next_ = nullptr;
  loading_ =
      worker_.run([path = setup_.path,
                   properties = setup_.properties] { return load_config(path, properties); },
                  [this](Result<CheckedConfig> checked) {
                    checked ? start_zygotes(std::move(*checked)) : finish(Failure(checked.error()));
                  });
}

void Reloader::start_zygotes(CheckedConfig checked) {
  auto on_up = [this](const Result<>& up) {
    finish(up.and_then([this] { return setup_.swap_in(*next_); }));
  };
  next_ = std::make_unique<Generation>(
      core_, std::move(checked), Generation::Setup{setup_.tenants, false, on_up}, setup_.present);
  // A lazy zygote that is in use must prove its new code too. A reload waits for no tenant's code.
  for (auto& [name, zygote] : next_->zygotes) {
    if (zygote->config().owner) continue;
    auto old = setup_.present.find(name);
    if (old != setup_.present.end() && old->second->state() == State::kReady) zygote->wake();
  }
  for (auto& [name, zygote] : next_->zygotes) {
    if (!zygote->config().owner && zygote->state() != State::kStopped) zygote->start();
  }
}

void Reloader::cancel(const Error& cause) {
  if (loading_) finish(Failure(cause));
}

void Reloader::finish(const Result<>& outcome) {
  Result<std::vector<std::string>> report = outcome.map([this] {
    for (const std::string& warning : next_->checked.config.warnings) log_line(warning);
    return next_->checked.config.warnings;
  });
  if (!report) report.error().message += " (nothing was reloaded)";
  log("{}", report ? "reloaded" : report.error().message);
  loading_ = {};
  next_ = nullptr;
  while (!waiting_.empty()) waiting_.pop()(report);
}

}  // namespace brood::daemon

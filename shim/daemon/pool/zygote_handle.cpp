#include "shim/daemon/pool/zygote_handle.h"

#include <algorithm>

#include "base/text.h"
#include "shim/daemon/pool/zygote_image.h"

namespace brood::pool {

std::string_view to_string(ZygoteHandle::State state) {
  constexpr std::string_view kNames[] = {"stopped",    "starting", "ready",
                                         "restarting", "lazy",     "failed"};
  return kNames[static_cast<int>(state)];
}

ZygoteHandle::ZygoteHandle(Core& core, ZygoteConfig config,
                           std::shared_ptr<plan::Resolver> resolver)
    : core_(core),
      pool_(core, config.name, config.fewest_spares, config.most_spares,
            {.make = [this](SandboxHandle::Setup setup) { return make_sandbox(std::move(setup)); },
             .fork = [this](message::Fork order) { return link_.send(std::move(order)); },
             .on_proven = [this](Result<> outcome) { on_proven(std::move(outcome)); }}),
      config_(std::move(config)),
      resolver_(std::move(resolver)) {}

events::Subscription ZygoteHandle::observe(std::function<void()> on_change) {
  on_change_ = std::move(on_change);
  return events::Subscription([this] { on_change_ = nullptr; });
}

void ZygoteHandle::set_state(State state) {
  if (std::exchange(state_, state) != state && on_change_) on_change_();
}

events::Subscription ZygoteHandle::when_preloaded(std::function<void(Result<>)> then) {
  events::Subscription place = waiting_.push("", std::move(then));
  answering_ = core_.loop->after({}, [this] { answer_waiting(); });
  return place;
}

void ZygoteHandle::answer_waiting() {
  if (state_ == State::kStopped) {
    return fail_waiting(fmt::format("zygote {0} is stopped: see `brood start {0}`", config().name));
  }
  if (!blueprint_ && !waiting_.empty()) wake();
  while (blueprint_ && !waiting_.empty()) waiting_.pop()({});
}

void ZygoteHandle::fail_waiting(const std::string& cause) {
  pool_.fail_waiting(cause);
  while (!waiting_.empty()) waiting_.pop()(fail("{}", cause));
}

std::vector<std::string> ZygoteHandle::paths_for(const Description& job) const {
  std::vector<std::string> paths = shared_paths_;
  if (!job.invoke_with) return paths;
  std::vector<std::string> more = cold_command_.paths;
  if (!job.rootfs) more.push_back(job.invoke_with->words[0]);
  std::ranges::copy_if(more, std::back_inserter(paths), [](const std::string& path) {
    return path.starts_with('/') && access(path.c_str(), F_OK) == 0;
  });
  return paths;
}

void ZygoteHandle::draw_blueprint(const Description& description, bool with_template, Drawn then) {
  pending_ = core_.lookup_worker->run(
      [resolver = resolver_, description, shared = shared_paths_]() -> Result<plan::Blueprint> {
        return plan::draw_blueprint(description, TRY(resolver->resolve(description)), shared);
      },
      [this, with_template, then = std::move(then)](Result<plan::Blueprint> drawn) {
        if (!drawn) return then(Failure(drawn.error()));
        // Over a rootfs, each job has a layer of its own at the very bottom: nothing can be shared.
        if (!with_template || !drawn->root.fixed.rootfs.empty()) {
          return then(std::make_shared<plan::Blueprint>(std::move(*drawn)));
        }
        Result<> begun = build_template(std::move(*drawn), then);
        if (!begun) then(Failure(begun.error()));
      });
}

Result<> ZygoteHandle::build_template(plan::Blueprint drawn, const Drawn& then) {
  auto blueprint = std::make_shared<plan::Blueprint>(std::move(drawn));
  auto on_message = [this, blueprint, then](message::FromKeeper news) {
    template_link_.close();
    if (auto* failed = std::get_if<message::Failed>(&news)) return then(fail("{}", failed->cause));
    // The link keeps this handler, which must not keep the template.
    auto whole = std::make_shared<plan::Blueprint>(std::move(*blueprint));
    whole->root_template = std::make_shared<Fd>(std::move(std::get<message::Built>(news).handle));
    then(whole);
  };
  return core_.builder->start_keeper(
      template_link_, {on_message, [then] { then(fail("the keeper of its root was killed")); }},
      message::BuildTemplate{plan::template_of(blueprint->root)});
}

bool ZygoteHandle::is_real(const message::Loss& loss) const {
  const std::string& path = loss.unless_shown;
  return path.empty() || !(runs_in_image(config()) || blueprint_->root.shows(path));
}

std::string ZygoteHandle::subject(std::optional<uint64_t> entry) const {
  const Preload* preload = nullptr;
  if (entry && *entry < config().preloads.size()) preload = &config().preloads[*entry];
  const Location& where = preload ? preload->where : config().where;
  std::string text = fmt::format("zygote {}", config().name);
  if (where.line != 0) text = fmt::format("{}: {}", where.str(), text);
  return preload ? fmt::format("{}: preload {}", text, printable(preload->entry, kWhole)) : text;
}

}  // namespace brood::pool

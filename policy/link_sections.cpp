// What a config's sections say of one another: parents, names, and loops of triggers.

#include <algorithm>
#include <set>

#include "base/text.h"
#include "policy/android_only.h"
#include "policy/options.h"
#include "policy/ownership.h"
#include "policy/sections.h"

namespace brood::rc {
namespace {

template <class Sections>
void add_names(Names& names, const Sections& sections) {
  for (const auto& section : sections) names.push_back(section.name);
}

Result<> check_zygote_exists(const Config& config, const std::string& name) {
  if (config.find_zygote(name) != nullptr) return {};
  Names names;
  add_names(names, config.zygotes);
  return fail("there is no zygote '{}'{}", printable(name), did_you_mean(name, names));
}

Result<> inherit(ZygoteConfig& child, const ZygoteConfig& parent) {
  if (child.kind == ZygoteKind::kExec) return fail("an exec zygote has no memory to share");
  if (child.kind != parent.kind || (!child.command.empty() && child.command != parent.command)) {
    return fail("it is a fork of {}, so write: zygote {} {}", parent.name, child.name,
                to_string(parent.kind));
  }
  if (child.options.rootfs && child.options.rootfs != parent.options.rootfs) {
    return fail("it is a fork of {}, so it cannot have another rootfs", parent.name);
  }
  child.command = parent.command;
  child.leaves_threads |= parent.leaves_threads;
  child.options = overlay(parent.options, child.options);
  return {};
}

Result<> settle_command(ZygoteConfig& zygote) {
  if (!zygote.command.empty()) return {};
  if (zygote.kind == ZygoteKind::kPython) zygote.command = {"python3"};
  if (zygote.kind != ZygoteKind::kProgram) return {};
  return fail("expected: zygote NAME program PATH [ARG...]");
}

// Puts parents before their children, which take what they do not say themselves from them.
Result<> link_zygotes(Config& config) {
  Config placed;
  for (std::vector<ZygoteConfig> left = config.zygotes; !left.empty();) {
    auto next = std::ranges::find_if(left, [&](const ZygoteConfig& zygote) {
      return zygote.parent.empty() || placed.find_zygote(zygote.parent) != nullptr;
    });
    if (next == left.end()) {
      for (const ZygoteConfig& zygote : left) {
        TRY(context(check_zygote_exists(config, zygote.parent), "{}: parent", zygote.where.str()));
      }
      return fail("{}: zygote {}: its parents form a cycle", left[0].where.str(), left[0].name);
    }
    const ZygoteConfig* parent = placed.find_zygote(next->parent);
    TRY(context(parent ? inherit(*next, *parent) : settle_command(*next), "{}: zygote {}",
                next->where.str(), next->name));
    placed.zygotes.push_back(std::move(*next));
    left.erase(next);
  }
  config.zygotes = std::move(placed.zygotes);
  return {};
}

// A zygote drops for good each capability that nothing forked from it is to have.
void reserve_capabilities(Config& config, const std::string& zygote, Capabilities wanted) {
  for (const std::string* name = &zygote; !name->empty();) {
    ZygoteConfig& ancestor = *std::ranges::find(config.zygotes, *name, &ZygoteConfig::name);
    ancestor.for_descendants.bits |= wanted.bits;
    name = &ancestor.parent;
  }
}

Result<> link_service(Config& config, const ServiceConfig& service) {
  if (config.find_zygote(service.name) != nullptr) {
    return fail("a zygote has this name, and start and stop must tell them apart");
  }
  if (service.zygote.empty()) return {};
  TRY(check_zygote_exists(config, service.zygote));
  if (config.find_zygote(service.zygote)->owner) {
    return fail("zygote {} has an owner, and forks only that tenant's jobs", service.zygote);
  }
  std::string user = service.options.user.value_or("root");
  Capabilities usual{user == "root" || user == "0" ? ~0ULL : 0};
  reserve_capabilities(config, service.zygote, service.options.capabilities.value_or(usual));
  return {};
}

Result<> apply_overrides(Config& config) {
  std::vector<ServiceConfig> kept;
  for (ServiceConfig& service : config.services) {
    auto first = std::ranges::find(kept, service.name, &ServiceConfig::name);
    if (first == kept.end()) {
      kept.push_back(std::move(service));
    } else if (service.overrides) {
      *first = std::move(service);
    } else {
      return fail("{}: service {} is already defined at {}; add 'override' to replace it",
                  service.where.str(), service.name, first->where.str());
    }
  }
  config.services = std::move(kept);
  return {};
}

template <class Sections>
Result<> claim_sockets(std::map<std::string, Location>& claimed, const Sections& sections) {
  for (const auto& section : sections) {
    for (const SocketConfig& socket : section.supervision.sockets) {
      auto [first, is_new] = claimed.try_emplace(socket.name, section.where);
      if (is_new) continue;
      return fail("{}: socket {} belongs to the section at {} already", section.where.str(),
                  socket.name, first->second.str());
    }
  }
  return {};
}

// A file may well name services that only other hosts have. A near miss is a typing error.
Result<> check_service_names(Config& config) {
  Names names;
  add_names(names, config.zygotes);
  add_names(names, config.services);
  bool is_androids = std::ranges::any_of(config.services, [](const ServiceConfig& service) {
    return android_only::is_path(service.command[0]);
  });
  for (const ActionConfig* action : config.all_actions()) {
    for (const RcCommand& command : action->commands) {
      const std::string& name = command.arguments[0];
      if (command.verb == RcCommand::kExecStart && config.find_zygote(name) != nullptr) {
        return fail("{}: exec_start: {} is a zygote; use start", command.where.str(), name);
      }
      if (!command.names_a_service() || name.find("${") != std::string::npos ||
          std::ranges::count(names, name) != 0) {
        continue;
      }
      std::string hint = is_androids ? "" : did_you_mean(name, names);
      std::string text =
          fmt::format("{}: there is no service '{}'{}", command.name(), printable(name), hint);
      if (!hint.empty()) return fail("{}: {}", command.where.str(), text);
      config.warn(command.where, text);
    }
  }
  return {};
}

// Finds the loops that no condition could end. The daemon breaks the others as they happen.
class LoopFinder {
 public:
  explicit LoopFinder(const Config& config) : config_(config) {}

  Result<> follow(const std::string& event) {
    if (!visited_.insert(event).second) return {};
    path_.push_back(event);
    for (const ActionConfig& action : config_.actions) {
      if (action.event != event || !action.conditions.empty()) continue;
      for (const RcCommand& command : action.commands) {
        if (command.verb == RcCommand::kTrigger) TRY(follow(command));
      }
    }
    path_.pop_back();
    return {};
  }

 private:
  Result<> follow(const RcCommand& trigger) {
    const std::string& event = trigger.arguments[0];
    auto start = std::ranges::find(path_, event);
    if (start == path_.end()) return follow(event);
    return fail("{}: trigger loop: {} -> {}; remove one of these triggers", trigger.where.str(),
                join(Words(start, path_.end()), " -> "), event);
  }

  const Config& config_;
  std::set<std::string> visited_;
  std::vector<std::string> path_;
};

void warn_of_misspelt_events(Config& config) {
  Names fired = {"early-init", "init", "late-init"};
  for (const ActionConfig* action : config.all_actions()) {
    for (const RcCommand& command : action->commands) {
      if (command.verb == RcCommand::kTrigger) fired.push_back(command.arguments[0]);
    }
  }
  for (const ActionConfig& action : config.actions) {
    const std::string& event = action.event;
    auto could_be_it = [&](std::string_view name) {
      return name == event || name.find("${") != std::string_view::npos;
    };
    if (event.empty() || std::ranges::any_of(fired, could_be_it)) continue;
    std::string hint = did_you_mean(event, fired);
    if (hint.empty()) hint = fmt::format("; add 'trigger {}' to 'on late-init'", event);
    config.warn(action.where, fmt::format("nothing triggers '{}'{}", event, hint));
  }
}

}  // namespace

Result<> link_sections(Config& config) {
  if (config.find_zygote(kDefaultZygote) == nullptr) {
    config.zygotes.insert(config.zygotes.begin(), default_config().zygotes[0]);
  }
  TRY(link_zygotes(config));
  for (const ZygoteConfig& zygote : config.zygotes) {
    TRY(context(check_ownership(config, zygote), "{}: zygote {}", zygote.where.str(), zygote.name));
    reserve_capabilities(config, zygote.parent,
                         zygote.options.capabilities.value_or(Capabilities{}));
  }
  for (const TenantConfig* tenant : config.tenant_sections()) {
    for (const std::string& zygote : tenant->zygotes) {
      TRY(context(check_zygote_exists(config, zygote), "{}: tenant {}", tenant->where.str(),
                  tenant->name));
    }
  }
  TRY(apply_overrides(config));
  for (const ServiceConfig& service : config.services) {
    TRY(context(link_service(config, service), "{}: service {}", service.where.str(),
                service.name));
  }
  std::map<std::string, Location> sockets;
  TRY(claim_sockets(sockets, config.zygotes));
  TRY(claim_sockets(sockets, config.services));

  TRY(check_service_names(config));
  LoopFinder finder(config);
  for (const ActionConfig& action : config.actions) {
    if (!action.event.empty()) TRY(finder.follow(action.event));
  }
  warn_of_misspelt_events(config);
  return {};
}

}  // namespace brood::rc

#include "shim/daemon/server/check.h"

#include <algorithm>
#include <set>

#include "base/paths.h"
#include "base/text.h"
#include "policy/android_only.h"
#include "policy/authorize.h"
#include "shim/daemon/plan/root_plan.h"
#include "shim/daemon/pool/owned_files.h"

namespace brood::daemon {
namespace {

Result<> check_options(const Description& options) {
  for (const Bind& bind : options.binds) {
    TRY(check(access(bind.source.c_str(), F_OK), "bind {}", bind.source));
  }
  if (options.rootfs) TRY(plan::Image::open(*options.rootfs));
  return {};
}

Result<> check_files(const Config& config) {
  for (const ZygoteConfig& zygote : config.zygotes) {
    std::string subject = fmt::format("{}: zygote {}", zygote.where.str(), zygote.name);
    TRY(context(pool::zygote_command(zygote), "{}", subject));
    TRY(context(check_options(zygote.options), "{}", subject));
    for (const Preload& preload : zygote.preloads) {
      if (preload.optional || pool::is_owners_file(zygote, preload.entry)) continue;
      // A `program` makes of its entries what it likes.
      if (!preload.entry.starts_with('/') || zygote.kind == ZygoteKind::kProgram) continue;
      if (zygote.options.rootfs &&
          TRY(plan::Image::open(*zygote.options.rootfs)).has(preload.entry)) {
        continue;
      }
      TRY(check(access(preload.entry.c_str(), F_OK), "{}: zygote {}: preload {}",
                preload.where.str(), zygote.name, preload.entry));
    }
    for (const Preload& file : zygote.data) {
      if (zygote.options.rootfs) continue;  // it may be the image's
      if (pool::is_owners_file(zygote, file.entry)) continue;
      TRY(check(access(file.entry.c_str(), F_OK), "{}: zygote {}: preload-data {}",
                file.where.str(), zygote.name, file.entry));
    }
  }
  for (const TenantConfig* tenant : config.tenant_sections()) {
    TRY(context(check_options(tenant->options), "{}: tenant {}", tenant->where.str(),
                tenant->name));
  }
  return {};
}

Result<plan::Resolver> resolve_config(const Config& config) {
  plan::Resolver resolver;
  for (const ZygoteConfig& zygote : config.zygotes) {
    auto remember = [&](const TenantConfig* tenant) -> Result<> {
      Description allowed = allowance(zygote, tenant);
      TRY(resolver.remember(allowed));
      // Any request may narrow the default profile to one of these.
      for (const char* profile : {"compute", "strict"}) {
        allowed.seccomp = profile;
        TRY(resolver.remember(allowed));
      }
      return {};
    };
    TRY(context(remember(nullptr), "{}: zygote {}", zygote.where.str(), zygote.name));
    for (const TenantConfig* tenant : config.tenant_sections()) {
      TRY(context(remember(tenant), "{}: tenant {}", tenant->where.str(), tenant->name));
    }
  }
  return resolver;
}

void adopt_warnings(Config& config, const plan::Resolver& resolver) {
  for (const std::string& warning : resolver.warnings()) {
    if (std::ranges::count(config.warnings, warning) == 0) config.warnings.push_back(warning);
  }
}

// Checks what one service or zygote names. What only Android has gets a warning, and is left out
// wherever that makes the section no more powerful.
class SectionChecker {
 public:
  SectionChecker(CheckedConfig& checked, std::string subject, const Location& where)
      : checked_(checked), subject_(std::move(subject)), where_(where) {}

  Result<> check_service(ServiceConfig& service) {
    Description& options = service.options;
    const std::string& program = service.command[0];
    is_androids_ = android_only::is_path(program);
    // An action may yet make the program, so that it is missing is no error.
    bool is_hosts = service.zygote.empty() && !options.rootfs && program.find("${") == program.npos;
    if (is_hosts && program.find('/') != program.npos &&
        !exists(join_path(service.folder, program))) {
      warn(is_androids_ ? "only Android has {}; it cannot start" : "there is no program {}",
           program);
    }
    TRY(check_supervised(service.supervision, options));
    if (options.user) TRY(check_user(*options.user));
    if (options.groups) TRY(check_group(options.groups->front()));
    if (options.rootfs) TRY(plan::Image::open(*options.rootfs));
    if (!options.seccomp) return {};
    plan::Resolver resolver;
    TRY(resolver.remember({.seccomp = options.seccomp,
                           .capabilities = options.capabilities.value_or(Capabilities{})}));
    adopt_warnings(checked_.config, resolver);
    return {};
  }

  Result<> check_supervised(Supervision& supervision, Description& options) {
    if (std::optional<std::vector<std::string>>& groups = options.groups) {
      for (size_t i = 1; i < groups->size(); ++i) {
        if (!TRY(check_group((*groups)[i])))
          groups->erase(groups->begin() + static_cast<long>(i--));
      }
    }
    std::erase_if(options.writepid, [this](const std::string& path) {
      bool lacking = android_only::is_path(path) && !exists(parent_of(path));
      if (lacking) warn("only Android has {}; no pid is written there", path);
      return lacking;
    });
    for (SocketConfig& socket : supervision.sockets) {
      if (socket.user && !TRY(check_user(*socket.user))) socket.user.reset();
      if (socket.group && !TRY(check_group(*socket.group))) socket.group.reset();
      checked_.socket_owners[socket.name] = TRY(init::find_owner(socket.user, socket.group));
    }
    return check_commands(supervision.onrestart);
  }

  Result<> check_commands(const ActionConfig& action) {
    for (const RcCommand& command : action.commands) {
      SectionChecker line(checked_, std::string(command.name()), command.where);
      TRY(context(line.check_command(command), "{} at {}", command.name(), command.where.str()));
    }
    return {};
  }

 private:
  static bool exists(const std::string& path) { return access(path.c_str(), F_OK) == 0; }

  Result<> check_command(const RcCommand& command) {
    const std::string& first = command.arguments[0];
    is_androids_ = android_only::is_path(first);
    if (is_androids_ && !exists(first)) warn("only Android has {}; this will fail", first);
    if (command.identity.user) TRY(check_user(*command.identity.user));
    for (const std::string& group : command.identity.groups.value_or(std::vector<std::string>())) {
      TRY(check_group(group));
    }
    return {};
  }

  // Each returns whether the host has it.
  Result<bool> check_user(const std::string& name) {
    return excuse(find_user(name).map([](const User&) {}), "only Android has the user '{}'", name);
  }
  Result<bool> check_group(const std::string& name) {
    return excuse(find_group(name).map([](gid_t) {}), "only Android has the group '{}'", name);
  }

  Result<bool> excuse(const Result<>& found, std::string_view warning, const std::string& name) {
    if (found) return true;
    if (!is_androids_ && !android_only::is_account(name)) return Failure(found.error());
    warn(warning, name);
    return false;
  }

  void warn(std::string_view format, const std::string& name) {
    std::string text = subject_ + ": " + fmt::format(fmt::runtime(format), printable(name));
    if (said_.insert(text).second) checked_.config.warn(where_, text);
  }

  CheckedConfig& checked_;
  std::string subject_;
  const Location& where_;
  bool is_androids_ = false;
  std::set<std::string> said_;
};

}  // namespace

Result<CheckedConfig> load_config(const std::string& path, const Properties& properties) {
  CheckedConfig checked;
  Config& config = checked.config;
  config = path.empty() ? default_config() : TRY(read_config(path, properties));
  for (ZygoteConfig& zygote : config.zygotes) {
    SectionChecker checker(checked, "zygote " + zygote.name, zygote.where);
    TRY(context(checker.check_supervised(zygote.supervision, zygote.options), "{}: zygote {}",
                zygote.where.str(), zygote.name));
  }
  for (ServiceConfig& service : config.services) {
    SectionChecker checker(checked, "service " + service.name, service.where);
    TRY(context(checker.check_service(service), "{}: service {}", service.where.str(),
                service.name));
  }
  for (const ActionConfig& action : config.actions) {
    TRY(context(SectionChecker(checked, "on", action.where).check_commands(action), "{}",
                action.where.str()));
  }
  if (!path.empty()) TRY(check_files(config));
  checked.resolver = std::make_shared<plan::Resolver>(TRY(resolve_config(config)));
  adopt_warnings(config, *checked.resolver);
  return checked;
}

}  // namespace brood::daemon

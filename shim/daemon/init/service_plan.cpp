#include "shim/daemon/init/service_plan.h"

#include <algorithm>

#include "base/paths.h"
#include "policy/option_values.h"
#include "policy/options.h"
#include "shim/daemon/plan/launch_plan.h"

namespace brood::init {
namespace {

// As in Android's init, it is root unless it says otherwise, and root is not stripped unasked.
Result<> plan_identity(const Description& options, ServicePlan& plan) {
  sandbox::Identity& identity = plan.launch.identity;
  identity = {geteuid(), getegid()};
  if (options.user) {
    User user = TRY(context(find_user(*options.user), "user"));
    identity = {user.uid, user.gid};
  }
  for (const std::string& name : options.groups.value_or(std::vector<std::string>())) {
    identity.groups.push_back(TRY(context(find_group(name), "group")));
  }
  if (!identity.groups.empty()) {
    identity.gid = identity.groups.front();
    identity.groups.erase(identity.groups.begin());
  }
  plan.preparation.bounding_set = options.capabilities.value_or(sandbox::kAllCapabilities);
  if (options.capabilities) {
    plan.launch.capabilities = sandbox::CapabilitySets::all_of(*options.capabilities);
  } else if (identity.uid == 0) {
    Capabilities held = TRY(sandbox::current_capabilities()).permitted;
    plan.launch.capabilities = {.effective = held, .permitted = held};
  }
  return {};
}

Result<> plan_filter(const Description& options, ServicePlan& plan) {
  plan.preparation.no_new_privileges = options.seccomp.has_value();
  if (!options.seccomp) return {};
  Description profile{.seccomp = options.seccomp,
                      .capabilities = plan.launch.capabilities.permitted};
  plan.launch.filter = *TRY(plan::Resolver().resolve(profile)).filter;
  plan.launch.own_keyring = true;
  return {};
}

Result<> plan_network(const Network& network, ServicePlan& plan) {
  message::Surroundings& surroundings = plan.surroundings;
  if (network.kind == Network::kOutbound) {
    plan.gateway = TRY(context(plan::plan_gateway_root(), "network outbound"));
    surroundings.resolver_config = plan::resolver_config(network);
  }
  surroundings.new_network = network.kind == Network::kNone || plan.gateway;
  surroundings.has_gateway = plan.gateway.has_value();
  if (network.kind != Network::kJoin) return {};
  surroundings.network = TRY(plan::open_network_namespace(network.path));
  return {};
}

// Only a job's root has a /storage, so that option brings one too.
bool has_own_root(const Description& options) {
  return options.rootfs || options.storage.value_or(StorageMode::kNone) != StorageMode::kNone;
}

Result<> plan_files(const ServiceConfig& service, const std::vector<std::string>& shared_paths,
                    ServicePlan& plan) {
  const Description& options = service.options;
  message::Surroundings& surroundings = plan.surroundings;
  surroundings.folder = service.folder;
  surroundings.own_pids = service.own_pids || has_own_root(options);
  if (has_own_root(options)) {
    Description full = overlay(default_description(), options);
    full.network = options.network.value_or(Network{Network::kHost});
    plan::Root root = TRY(plan::plan_root(full, shared_paths, plan.launch.identity.uid == 0));
    plan.shows_cgroups = root.shows_cgroups;
    surroundings.root = std::move(root.fixed);
    surroundings.furnishing = std::move(root.furnishing);
    plan.launch.tenancy.storage = options.storage.value_or(StorageMode::kNone);
    return {};
  }
  std::vector<Bind> binds = options.binds;
  std::ranges::stable_sort(binds, {}, &Bind::target);
  for (const Bind& bind : binds) {
    surroundings.binds.push_back({bind.source, bind.target, bind.writable});
  }
  if (options.scratch) surroundings.scratch_bytes = options.scratch->count;
  surroundings.own_mounts =
      service.own_mounts || service.own_pids || !binds.empty() || options.scratch || plan.gateway;
  return {};
}

std::vector<std::string> environment_of(const ServiceConfig& service) {
  std::vector<std::string> env = default_description().env;
  std::erase_if(env, [](std::string_view entry) { return entry.starts_with("HOME="); });
  env.insert(env.end(), service.options.env.begin(), service.options.env.end());
  int number = message::kFirstSocketFd;
  for (const SocketConfig& socket : service.supervision.sockets) {
    std::string name = socket.name;
    std::ranges::replace_if(
        name, [](unsigned char c) { return isalnum(c) == 0; }, '_');
    env.push_back(fmt::format("ANDROID_SOCKET_{}={}", name, number++));
  }
  return effective_env(env);
}

}  // namespace

Result<ServiceConfig> apply_properties(ServiceConfig service, const Properties& properties) {
  for (std::string& word : service.command) word = TRY(expand(word, properties));
  std::optional<Bytes>& memory = service.options.memory;
  if (service.memcg.limit_percent) {
    uint64_t installed = static_cast<uint64_t>(sysconf(_SC_PHYS_PAGES)) * getpagesize();
    Bytes share{installed / 100 * *service.memcg.limit_percent};
    memory = std::min(share, memory.value_or(share));
  }
  std::string_view stated = property(properties, service.memcg.limit_property.value_or(""));
  if (!stated.empty()) memory = TRY(context(parse_nonzero_bytes(stated), "memcg.limit_property"));
  return service;
}

Result<ServicePlan> plan_service(const ServiceConfig& service, bool executes,
                                 std::vector<std::string> shared_paths) {
  const Description& options = service.options;
  ServicePlan plan{.launch = {.argv = service.command,
                              .executes = executes,
                              .env = environment_of(service),
                              .priority = options.priority,
                              .ioprio = options.ioprio,
                              .oom_score_adjust = options.oom_score_adjust,
                              .umask = options.umask.value_or(077),
                              .name = options.nice_name.value_or(""),
                              .seclabel = options.seclabel.value_or(""),
                              .workdir = options.workdir.value_or("")},
                   .limits = plan::cgroup_limits(options)};
  if (service.memcg.soft_limit) plan.limits.soft_memory_bytes = service.memcg.soft_limit->count;
  plan.limits.swappiness = service.memcg.swappiness;
  for (const Rlimit& limit : effective_rlimits(options.rlimits)) {
    plan.launch.rlimits.push_back({limit.resource, limit.soft, limit.hard});
  }

  std::string& program = plan.launch.argv[0];
  if (!options.rootfs && !program.starts_with('-') && program.find('/') != std::string::npos) {
    program = join_path(service.folder, program);
    if (executes) TRY(check(access(program.c_str(), X_OK), "{}", program));
    if (access(program.c_str(), F_OK) == 0) shared_paths.push_back(program);
  }
  TRY(plan_identity(options, plan));
  TRY(plan_filter(options, plan));
  if (options.network) TRY(plan_network(*options.network, plan));
  TRY(plan_files(service, shared_paths, plan));
  for (const SocketConfig& socket : service.supervision.sockets) {
    plan.socket_owners.push_back(
        TRY(context(find_owner(socket.user, socket.group), "socket {}", socket.name)));
  }
  plan.launch.pid_files = TRY(plan::open_pid_files(options.writepid, options));
  if (std::ranges::any_of(plan.launch.pid_files, &sandbox::PidFile::is_cgroups)) {
    plan.shows_cgroups = false;
  }
  return plan;
}

}  // namespace brood::init

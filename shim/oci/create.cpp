// `create` and `run`: the runtime's side. init.cpp has the container's.
#include <sys/random.h>

#include <algorithm>

#include "base/files.h"
#include "base/log.h"
#include "base/paths.h"
#include "base/text.h"
#include "cgroups/unit_properties.h"
#include "shim/oci/commands.h"
#include "shim/oci/foreground.h"
#include "shim/oci/hooks.h"
#include "shim/oci/init.h"
#include "shim/oci/launch.h"
#include "shim/oci/scope.h"
#include "shim/sandbox/labels.h"

namespace brood::oci {
namespace {

struct Request : LaunchOptions {
  std::string id;
  std::string bundle = ".";
  std::string config = "config.json";
  bool no_pivot = false;
  bool no_new_keyring = false;
  CgroupManager cgroups = CgroupManager::kFiles;
  bool starts = false;  // `run`
  bool keep = false;
};

// As the specification has it: the container sees only its own cgroup, and may write there.
bool manages_own_cgroup(const Config& config) {
  return (config.namespaces.fresh & CLONE_NEWCGROUP) != 0 &&
         std::ranges::any_of(config.root.entries, [](const RootEntry& mount) {
           return mount.target == cgroups::kMountPoint && mount.source.starts_with("cgroup") &&
                  mount.options.bind == sandbox::Reach::kNone && !mount.options.is_read_only();
         });
}

// Those that are to be joined, less any that the runtime is in already.
Result<std::vector<sandbox::OpenNamespace>> open_namespaces(const Namespaces& namespaces) {
  std::vector<sandbox::OpenNamespace> opened;
  for (const auto& [kind, path] : namespaces.joined) {
    sandbox::OpenNamespace each = TRY(sandbox::open_namespace(kind, path));
    if (kind.flag == CLONE_NEWNS || !each.is_callers) {
      opened.push_back(std::move(each));
    } else if ((namespaces.changed & kind.flag) != 0) {
      return fail("{} is the runtime's own, which the configuration would change", path);
    }
  }
  return opened;
}

// One container on its way from a bundle to `created`, and for `run` to its end.
class Creation {
 public:
  Creation(const Request& request, const Config& config, Container& container)
      : request_(request), config_(config), container_(container), group_(container.record.group) {}

  Result<int> carry_out(const Payload& payload) {
    TRY(record_intent());
    Child child = TRY(start_init(payload));
    int joined = config_.namespaces.listed & ~config_.namespaces.fresh;
    sandbox::serve_errands(child,
                           {&config_.root, joined, config_.interfaces, payload.process.scheduler});
    TRY(furnish(child));
    Fd terminal = TRY(take_terminal(child, payload.process, request_));
    give_away_pipes(child, config_, payload.process);
    if (has_runtime_hooks(config_)) {
      TRY(child.expect<setup::Mounted>());
      TRY(run_hooks(config_, kPrestart, container_, Status::kCreated, child.pid()));
      TRY(run_hooks(config_, kCreateRuntime, container_, Status::kCreated, child.pid()));
      TRY(child.proceed());
    }
    TRY(child.expect<setup::Ready>());
    TRY(cgroups::report_limits(group_, limits_));

    TRY(container_.save_process(child.pid()));
    TRY(announce(request_, child.pid(), "standard"));
    std::optional<Foreground> foreground;
    if (!request_.detach) foreground.emplace(TRY(Foreground::begin(std::move(terminal))));
    TRY(child.proceed());
    container_.unlock();
    if (request_.starts) {
      TRY(await_exec(child.channel(), config_, container_, child.pid()));
      TRY(run_poststart_hooks(config_, container_));
    }
    child.let_go();
    return foreground ? foreground->attend(child) : 0;
  }

 private:
  Result<> record_intent() {
    Record& record = container_.record;
    record = {.bundle = config_.bundle,
              .rootfs = config_.root.rootfs,
              .created = timestamp(),
              .chrooted = (config_.namespaces.fresh & CLONE_NEWNS) == 0,
              .new_keyring = !request_.no_new_keyring,
              .own_pids = (config_.namespaces.fresh & CLONE_NEWPID) != 0};
    uint32_t salt = 0;
    TRY(check(getrandom(&salt, sizeof salt, GRND_INSECURE), "choose a cgroup's mark"));
    group_.mark = fmt::format("{:08x}", salt);
    if (request_.cgroups != CgroupManager::kFiles) return container_.save_record();
    // The same id may be in use under another --root.
    return locate_group(config_.cgroups_path.empty()
                            ? fmt::format("brood-oci-{:.64}-{}", request_.id, group_.mark)
                            : config_.cgroups_path);
  }

  Result<> locate_group(const std::string& path, pid_t first = -1) {
    // Elsewhere than beneath the caller, to leave out a hierarchy is to escape its parents' limits.
    auto demand = sandbox::is_host_root() && path.starts_with('/')
                      ? cgroups::Demand::kEverywhere
                      : cgroups::Demand::kWherePermitted;
    group_.places =
        TRY(context(cgroups::ContainerGroup::locate(path, demand, first), "linux.cgroupsPath"))
            .places;
    if (group_.places.empty() && !config_.cgroups_path.empty()) {
      return fail("linux.cgroupsPath: this user may not make the cgroup {}", path);
    }
    TRY(container_.save_record());
    return group_.make_unified();
  }

  Result<> enter_scope(pid_t pid) {
    // Recorded only once it is ours. Until then, it would go away with its one process.
    group_.unit = TRY(start_scope(config_, request_.id, pid));
    return locate_group(TRY(cgroup_in_scope(config_, group_.unit, pid)), pid);
  }

  Result<> delegate_group(pid_t pid) const {
    if (!config_.process || !manages_own_cgroup(config_)) return {};
    std::optional<uid_t> owner = host_uid_of(config_, *config_.process, pid);
    Result<> delegated = group_.delegate(owner.value_or(geteuid()));
    if (delegated || sandbox::is_host_root()) return delegated;
    log_warning("{}", delegated.error().message);  // an ordinary user can give nothing away
    return {};
  }

  Result<Child> start_init(const Payload& payload) {
    auto joined = TRY(context(open_namespaces(config_.namespaces), "linux.namespaces"));
    InitPlan plan{config_, container_, payload, !request_.no_pivot};
    Birth birth{.namespaces = config_.namespaces.fresh & (CLONE_NEWUSER | CLONE_NEWPID),
                .life = [&](ParentChannel& runtime) { return run_init(plan, runtime); }};

    Fd own_mounts;
    if ((config_.namespaces.listed & CLONE_NEWNS) == 0) {
      own_mounts = TRY(open_file("/proc/self/ns/mnt", O_RDONLY));
      plan.mount_namespace = own_mounts.get();
    }
    for (const sandbox::OpenNamespace& each : joined) {
      if (each.kind.flag == CLONE_NEWNS) plan.mount_namespace = each.file.get();
      // Until it has built its root, it has the runtime's ids and the host's files.
      if (each.kind.flag == CLONE_NEWPID && !sandbox::can_be_born_hidden(birth.namespaces)) {
        return fail(
            "linux.namespaces: only root can join a pid namespace with a new user namespace");
      }
    }
    if (!joined.empty()) birth.approach = [&] { return sandbox::join_all(joined); };

    Fd start_socket = request_.starts ? Fd() : TRY(container_.listen_for_start());
    plan.start_socket = start_socket.get();
    Fd cgroup;
    if (const cgroups::Place* unified = group_.unified(); unified && unified->is_ours()) {
      cgroup = TRY(open_file(unified->path, O_PATH | O_DIRECTORY));
      birth.cgroup = cgroup.get();
    }
    birth.kept_fds = plan.payload.kept_fds;
    birth.kept_fds.insert(birth.kept_fds.end(), {plan.mount_namespace, plan.start_socket});
    return start_child(birth, plan.payload.process);
  }

  // Everything that the child waits for before it builds its root.
  Result<> furnish(Child& child) {
    if ((config_.namespaces.fresh & CLONE_NEWUSER) != 0) {
      TRY(context(sandbox::write_id_maps(child.pid(), config_.namespaces.maps), "linux"));
    }
    if (request_.cgroups == CgroupManager::kSystemd) TRY(enter_scope(child.pid()));
    TRY(group_.make_v1());
    TRY(group_.set_mark());
    setup::Proceed given;
    given.cgroups = TRY(admit(container_, child));
    limits_ = TRY(group_.set_limits(config_.resources));
    TRY(delegate_group(child.pid()));
    // Nobody else can set rules, nor make a node, nor open one that the host's modes forbid.
    if (sandbox::is_host_root() && request_.cgroups != CgroupManager::kNone) {
      TRY(context(group_.restrict_devices(device_rules(config_)), "linux.resources.devices"));
    }
    TRY(child.proceed(std::move(given)));
    return container_.save_config(config_);
  }

  const Request& request_;
  const Config& config_;
  Container& container_;
  cgroups::ContainerGroup& group_;
  cgroups::Resources::Pairs limits_;  // as they were written
};

// systemd's socket activation: the descriptors are for the container's first process.
void pass_on_sockets(Request& request, Process& process) {
  auto number = [](const char* name) {
    const char* text = getenv(name);
    return to_number<int>(text ? text : "").value_or(0);
  };
  int count = number("LISTEN_FDS");
  if (number("LISTEN_PID") != getpid() || count <= 0) return;
  for (int index = 0; index < count; ++index) {
    if (fcntl(3 + index, F_GETFD) != 0) return;
  }
  request.preserved_fds = std::max(request.preserved_fds, count);
  process.env.push_back(fmt::format("LISTEN_FDS={}", count));
  process.is_socket_activated = true;
  if (const char* names = getenv("LISTEN_FDNAMES")) {
    process.env.push_back(fmt::format("LISTEN_FDNAMES={}", names));
  }
}

Result<int> create(const CommandLine& call, Request& request, std::vector<flags::Flag> more) {
  std::vector<flags::Flag> all = request.flags();
  all.insert(all.end(), more.begin(), more.end());
  all.insert(
      all.end(),
      {with_letter('b', flags::text("bundle", "FOLDER", "where config.json is", request.bundle)),
       with_letter('f', flags::text("config", "FILE", "its name there", request.config)),
       flags::toggle("no-pivot", "use chroot, for a host that runs from a ramdisk",
                     request.no_pivot),
       flags::toggle("no-new-keyring", "keep the caller's session keyring",
                     request.no_new_keyring)});
  request.id = TRY(call.parse(all))[0];
  request.cgroups = call.cgroups;

  std::string bundle = TRY(context(real_path(request.bundle), "--bundle"));
  Config config = TRY(read_config(join_path(bundle, request.config), bundle));
  if (request.starts && !config.process) return fail("process: is missing");
  Process process = config.process.value_or(Process());
  TRY(request.check_terminal(process));
  pass_on_sockets(request, process);
  Payload payload = TRY(plan_payload(config, process, request.preserved_fds));
  payload.new_keyring = !request.no_new_keyring;
  if (!config.mount_label.empty() && !TRY(sandbox::selinux_is_on())) {
    log_warning("linux.mountLabel: this host does not run SELinux, so files have no labels");
  }

  Container container = TRY(Container::claim(call.root, request.id));
  Result<int> code = Creation(request, config, container).carry_out(payload);
  if (code && (request.detach || request.keep)) return code;
  // If there is nothing to lock, `delete` has been here.
  Result<> destroyed = container.lock() ? container.destroy(&config) : Result<>();
  if (!destroyed) log_line(destroyed.error().message);
  return code;
}

}  // namespace

Result<int> create_command(const CommandLine& call) {
  Request request;
  request.detach = true;
  return create(call, request, {});
}

Result<int> run_command(const CommandLine& call) {
  Request request;
  request.starts = true;
  return create(
      call, request,
      {with_letter('d', flags::toggle("detach", "return once it has started", request.detach)),
       flags::toggle("keep", "do not delete it when it ends", request.keep)});
}

}  // namespace brood::oci

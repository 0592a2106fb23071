#include "shim/oci/init.h"

#include <sys/stat.h>

#include <csignal>

#include "shim/oci/hooks.h"
#include "shim/oci/host_mounts.h"
#include "shim/sandbox/root_builder.h"
#include "shim/sandbox/specialize.h"

namespace brood::oci {
namespace {

// Those that need neither id maps nor cgroups. There is always a new mount namespace.
Result<> make_early_namespaces(const Namespaces& namespaces) {
  constexpr int kKinds = CLONE_NEWIPC | CLONE_NEWNET | CLONE_NEWUTS;
  TRY(sandbox::make_namespaces(CLONE_NEWNS | (namespaces.fresh & kKinds)));
  if ((namespaces.fresh & CLONE_NEWTIME) == 0) return {};
  return context(sandbox::make_time_namespace(namespaces.time_offsets), "linux.timeOffsets");
}

Result<> build_root(InitPlan& plan, const ParentChannel& runtime) {
  const Config& config = plan.config;
  const Process& process = plan.payload.process;
  sandbox::Deputy deputy(runtime);
  sandbox::RootPlan root_plan = TRY(fit_root_to_host(config, plan.container.record.group));
  sandbox::RootBuilder root(root_plan, deputy);
  TRY(root.cut_off());
  TRY(context(root.open_in_place(), "root.path"));
  TRY(adopt_user_namespace(config, process));
  // Before the sysctls, which may name them.
  if (!config.interfaces.empty()) TRY(deputy.ask(sandbox::Errand::kMoveInterfaces));
  TRY(sandbox::set_names(config.hostname, config.domainname));
  TRY(context(sandbox::write_sysctls(config.sysctls), "linux.sysctl"));
  mode_t inherited = umask(0);
  TRY(root.fill());
  if (process.terminal) {
    TRY(open_terminal(root.fd(), process, runtime));
    Fd console = TRY(sandbox::clone_tree(STDIN_FILENO, "", 0));
    TRY(sandbox::attach(console.get(), root.fd(), "/dev/console"));
  }
  umask(inherited);

  if (has_runtime_hooks(config)) {
    TRY(runtime.send(setup::Mounted{}));
    TRY(runtime.expect<setup::Proceed>());
  }
  TRY(run_hooks(config, kCreateContainer, plan.container, Status::kCreated, getpid()));

  // The last uses of the host's /proc. The container's may be anything that the image likes.
  TRY(label_next_exec(process));
  plan.payload.groups_are_fixed = sandbox::groups_are_fixed("self");
  TRY(root.seal());
  if (plan.mount_namespace >= 0) return root.carry_into(plan.mount_namespace);
  return plan.pivot ? root.pivot() : context(root.move_over_host_root(), "--no-pivot");
}

Result<> await_start(const InitPlan& plan, ParentChannel& runtime, const Words& env) {
  // The first process of a pid namespace gets no signal that it has no handler for.
  for (int number : {SIGHUP, SIGINT, SIGQUIT, SIGTERM}) {
    signal(number, [](int caught) { _exit(128 + caught); });
  }
  TRY(runtime.send(setup::Ready{}));
  // If the runtime dies before it has recorded this process, the channel closes, and so it ends.
  TRY(runtime.expect<setup::Proceed>());
  if (plan.start_socket >= 0) {
    runtime = ParentChannel();
    runtime = ParentChannel(TRY(own(
        TEMP_FAILURE_RETRY(accept4(plan.start_socket, nullptr, nullptr, SOCK_CLOEXEC)), "accept")));
  }
  if (plan.config.hooks[kStartContainer].empty()) return {};
  // The runtime's environment is not for a program of the image's.
  Config config = plan.config;
  for (Hook& hook : config.hooks[kStartContainer]) hook.env = hook.env.value_or(env);
  return run_hooks(config, kStartContainer, plan.container, Status::kCreated, getpid());
}

}  // namespace

Result<> run_init(InitPlan plan, ParentChannel& runtime) {
  // Meanwhile the runtime makes the cgroups and writes the id maps.
  Result<> made = make_early_namespaces(plan.config.namespaces);
  setup::Proceed given = TRY(runtime.expect<setup::Proceed>());
  TRY(std::move(made));

  // Before the root, whose memory is the container's, and before the namespace that starts there.
  TRY(sandbox::write_pid(std::exchange(given.cgroups, {})));
  sandbox::reset_affinity();
  TRY(sandbox::make_namespaces(plan.config.namespaces.fresh & CLONE_NEWCGROUP));
  TRY(sandbox::make_undumpable());
  TRY(build_root(plan, runtime));

  if (plan.start_socket >= 0) plan.payload.kept_fds.push_back(plan.start_socket);
  return become_payload(plan.config, plan.payload, runtime,
                        [&](const Words& env) { return await_start(plan, runtime, env); });
}

}  // namespace brood::oci

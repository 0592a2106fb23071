#include "shim/oci/init.h"

#include <sys/stat.h>

#include <csignal>

#include "shim/oci/errands.h"
#include "shim/oci/hooks.h"
#include "shim/oci/labels.h"
#include "shim/oci/namespaces.h"
#include "shim/oci/root.h"
#include "shim/oci/terminal.h"
#include "shim/sandbox/specialize.h"

namespace brood::oci {
namespace {

Result<> build_root(InitPlan& plan, const RuntimeChannel& runtime) {
  const Config& config = plan.config;
  const Process& process = plan.payload.process;
  Root root(config, plan.container.record.group, runtime);
  TRY(root.open());
  if ((config.namespaces.listed & CLONE_NEWUSER) != 0) {
    TRY(become_root_of_user_namespace(process.identity));
  }
  // Before the sysctls, which may name them.
  if (!config.interfaces.empty()) TRY(ask(runtime, Errand::kMoveInterfaces));
  TRY(configure_namespaces(config));
  mode_t inherited = umask(0);
  TRY(root.fill());
  if (process.terminal) {
    TRY(open_terminal(root.fd(), process, runtime));
    TRY(bind_console(root.fd()));
  }
  umask(inherited);

  if (has_runtime_hooks(config)) {
    TRY(runtime.send(message::Mounted{}));
    TRY(runtime.expect<message::Proceed>());
  }
  TRY(run_hooks(config, kCreateContainer, plan.container, Status::kCreated, getpid()));

  // The last uses of the host's /proc. The container's may be anything that the image likes.
  TRY(label_next_exec(process));
  plan.payload.groups_are_fixed = groups_are_fixed("/proc/self");
  TRY(root.seal());
  if (plan.mount_namespace >= 0) return root.carry_into(plan.mount_namespace);
  return plan.pivot ? root.pivot() : root.move_over_host_root();
}

Result<> await_start(const InitPlan& plan, RuntimeChannel& runtime, const Words& env) {
  // The first process of a pid namespace gets no signal that it has no handler for.
  for (int number : {SIGHUP, SIGINT, SIGQUIT, SIGTERM}) {
    signal(number, [](int caught) { _exit(128 + caught); });
  }
  TRY(runtime.send(message::Ready{}));
  // If the runtime dies before it has recorded this process, the channel closes, and so it ends.
  TRY(runtime.expect<message::Proceed>());
  if (plan.start_socket >= 0) {
    runtime = RuntimeChannel();
    runtime = RuntimeChannel(TRY(own(
        TEMP_FAILURE_RETRY(accept4(plan.start_socket, nullptr, nullptr, SOCK_CLOEXEC)), "accept")));
  }
  if (plan.config.hooks[kStartContainer].empty()) return {};
  // The runtime's environment is not for a program of the image's.
  Config config = plan.config;
  for (Hook& hook : config.hooks[kStartContainer]) hook.env = hook.env.value_or(env);
  return run_hooks(config, kStartContainer, plan.container, Status::kCreated, getpid());
}

}  // namespace

Result<> run_init(InitPlan plan, RuntimeChannel& runtime) {
  // Meanwhile the runtime makes the cgroups and writes the id maps.
  Result<> made = make_namespaces(plan.config.namespaces);
  message::Proceed given = TRY(runtime.expect<message::Proceed>());
  TRY(std::move(made));

  // Before the root, whose memory is the container's, and before the namespace that starts there.
  TRY(sandbox::write_pid(std::exchange(given.cgroups, {})));
  reset_affinity();
  if ((plan.config.namespaces.fresh & CLONE_NEWCGROUP) != 0) {
    TRY(check(unshare(CLONE_NEWCGROUP), "make a cgroup namespace"));
  }
  TRY(hide_from_container());
  TRY(build_root(plan, runtime));

  if (plan.start_socket >= 0) plan.payload.kept_fds.push_back(plan.start_socket);
  return become_payload(plan.config, plan.payload, runtime,
                        [&](const Words& env) { return await_start(plan, runtime, env); });
}

}  // namespace brood::oci

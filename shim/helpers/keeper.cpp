#include "shim/helpers/keeper.h"

#include <poll.h>
#include <sched.h>
#include <sys/prctl.h>
#include <sys/stat.h>

#include <csignal>

#include "base/files.h"
#include "base/process.h"
#include "shim/helpers/gateway.h"
#include "shim/helpers/nested_keeper.h"
#include "shim/helpers/relay.h"
#include "shim/sandbox/namespaces.h"
#include "shim/sandbox/network.h"
#include "shim/sandbox/reaping.h"

namespace brood::helpers {
namespace {

constexpr std::string_view kHostName = "brood";

Result<> make_template(const DaemonChannel& daemon, const message::BuildTemplate& order) {
  TRY(sandbox::build_template(order.root));
  Fd handle = TRY(open_file("/proc/self/ns/mnt", O_RDONLY));
  return daemon.send(message::Built{std::move(handle)});
}

// An owned zygote makes each of its jobs this keeper's child, so it has no say in a wait status.
Result<> report_exits(const DaemonChannel& daemon, int exits) {
  while (true) {
    pollfd watched[] = {{daemon.fd(), POLLIN, 0}, {exits, POLLIN, 0}};
    TRY(check(TEMP_FAILURE_RETRY(poll(watched, std::size(watched), -1)), "poll"));
    if (watched[0].revents != 0) return {};
    TRY(sandbox::reap_children(exits,
                               [&](const message::Exited& exited) { return daemon.send(exited); }));
  }
}

Result<> keep(const DaemonChannel& daemon, message::BuildSandbox& order) {
  TRY(build_sandbox(order));
  bool reports_exits = std::exchange(order, {}).reports_exits;  // which closes its descriptors
  Fd exits = reports_exits ? TRY(sandbox::watch_children()) : Fd();
  Fd self = TRY(open_pidfd(1));
  TRY(daemon.send(message::Built{std::move(self)}));
  return exits ? report_exits(daemon, exits.get()) : daemon.receive().map([](const auto&) {});
}

Result<> follow_order(const DaemonChannel& daemon) {
  TRY(become_keeper());
  std::optional<message::ToKeeper> order = TRY(daemon.receive());
  if (!order) return {};
  return std::visit(
      Overloaded{
          [&](const message::BuildTemplate& plan) { return make_template(daemon, plan); },
          [&](message::BuildSandbox& plan) { return keep(daemon, plan); },
          [&](const message::BuildGateway& plan) { return run_gateway(daemon, plan); },
          [&](message::Relay& plan) { return relay(daemon, plan); },
          [&](message::BuildNestedSandbox& plan) { return keep_nested(daemon, plan); },
          [&](message::BuildUserNamespace& plan) { return hold_user_namespace(daemon, plan); },
          [](const message::Drain&) -> Result<> { return fail("a message came out of turn"); },
          [](const message::Admit&) -> Result<> { return fail("a message came out of turn"); },
      },
      *order);
}

}  // namespace

Result<> become_keeper() {
  TRY(die_with_parent());
  prctl(PR_SET_NAME, "brood-keeper");
  umask(0);
  signal(SIGCHLD, SIG_IGN);  // the kernel then reaps the job's orphans
  signal(SIGPIPE, SIG_IGN);
  return {};
}

Result<> make_namespaces(const message::BuildSandbox& order) {
  int network = order.new_network ? CLONE_NEWNET : 0;
  TRY(sandbox::make_namespaces(CLONE_NEWIPC | CLONE_NEWUTS | network));
  TRY(sandbox::set_names(kHostName));
  if (order.new_network) {
    if (!order.has_gateway) TRY(sandbox::add_loopback_addresses());
  } else if (order.network) {
    TRY(check(setns(order.network.get(), CLONE_NEWNET), "network: join the namespace"));
  }
  return {};
}

Result<> make_root(const message::BuildSandbox& order) {
  if (!order.root_template) return sandbox::build_root(order.root, order.furnishing);
  return sandbox::build_root_from_template(order.root_template.get(), order.furnishing);
}

// Jobs have another uid and cannot see PID 1. This holds also for one that was granted root.
Result<> give_up_privilege() {
  TRY(sandbox::make_undumpable());
  TRY(sandbox::forbid_new_privileges());
  return sandbox::set_capabilities({});
}

Result<> become_user(const sandbox::Identity& identity) {
  TRY(sandbox::limit_bounding_set({}));
  TRY(sandbox::switch_identity(identity));
  TRY(give_up_privilege());
  return die_with_parent();
}

Result<> build_sandbox(const message::BuildSandbox& order) {
  TRY(make_namespaces(order));
  TRY(make_root(order));
  return give_up_privilege();
}

void run(const DaemonChannel& daemon) {
  Result<> kept = follow_order(daemon);
  if (!kept) (void)daemon.send(message::Failed{kept.error().message});
  _exit(kept ? 0 : 1);
}

}  // namespace brood::helpers

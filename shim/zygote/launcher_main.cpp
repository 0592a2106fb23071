// brood-launcher: becomes a zygote. Starts with the daemon's privilege.
//
// A zygote runs under a uid of its own from its first instruction. The capabilities that its spares
// will need cross the exec as ambient ones, and the zygote library makes them dormant as it loads.
// An effective uid that differed from the real one would do too, but would put libc into its
// set-user-ID mode in every job.

#include <sys/mount.h>
#include <sys/stat.h>

#include "base/process.h"
#include "base/text.h"
#include "shim/sandbox/messages.h"
#include "shim/sandbox/mounts.h"

namespace brood {
namespace {

using DaemonChannel = Channel<message::ToZygote, message::FromZygote>;

Result<> hide(const std::string& folder) {
  if (folder.empty()) return {};
  TRY(check(umount2(folder.c_str(), MNT_DETACH), "unmount {}", folder));
  TRY(check(mount("hidden", folder.c_str(), "tmpfs", MS_RDONLY, "mode=0"), "hide {}", folder));
  return {};
}

Result<> launch(const DaemonChannel& daemon) {
  auto order = TRY(daemon.expect<message::Exec>());
  TRY(sandbox::unshare_mounts());
  TRY(hide(order.hidden_folder));
  TRY(check(chdir(order.folder.c_str()), "enter {}", order.folder));
  umask(022);

  Capabilities held = TRY(sandbox::current_capabilities()).permitted;
  TRY(sandbox::switch_identity(order.identity));
  TRY(sandbox::set_capabilities(sandbox::CapabilitySets::all_of(held)));
  TRY(die_with_parent());

  order.env.push_back(fmt::format("{}={}", message::kZygoteFdVariable, daemon.fd()));
  execve(order.program.c_str(), c_strings(order.argv).data(), c_strings(order.env).data());
  return fail_errno("start {}", order.program);
}

}  // namespace
}  // namespace brood

int main() {
  brood::DaemonChannel daemon{brood::Fd(brood::message::kChannelFd)};
  (void)daemon.send(brood::message::Failed{brood::launch(daemon).error().message});
  return 1;
}

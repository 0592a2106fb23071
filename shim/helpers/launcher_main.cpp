// brood-launcher: becomes a trusted zygote. It starts with the daemon's privilege, and trusts the
// daemon and the program that the operator named. An owned zygote never passes through here.
//
// A zygote runs under a uid of its own from its first instruction. The capabilities that its spares
// will need cross the exec as ambient ones, and the zygote library makes them dormant as it loads.
// An effective uid that differed from the real one would do too, but would put libc into its
// set-user-ID mode in every job.

#include <sys/mount.h>
#include <sys/stat.h>
#include <sys/wait.h>

#include "base/files.h"
#include "base/process.h"
#include "base/text.h"
#include "shim/sandbox/messages.h"
#include "shim/sandbox/mounts.h"
#include "shim/zygote/home.h"

namespace brood {
namespace {

using DaemonChannel = Channel<message::ToZygote, message::FromZygote>;

#if defined(__aarch64__)
constexpr const char* kLoader = "/lib/ld-linux-aarch64.so.1";
#else
constexpr const char* kLoader = "/lib64/ld-linux-x86-64.so.2";
#endif

Result<> hide(const std::string& folder) {
  if (folder.empty()) return {};
  TRY(check(umount2(folder.c_str(), MNT_DETACH), "unmount {}", folder));
  TRY(check(mount("hidden", folder.c_str(), "tmpfs", MS_RDONLY, "mode=0"), "hide {}", folder));
  return {};
}

// The zygote's root is made like a job's, with a throwaway layer of its own.
Result<> enter_image(const message::Exec::Image& image) {
  umask(0);
  return sandbox::build_root(image.root, image.furnishing);
}

// Asks the image's own loader, which runs with no capability.
Result<> try_loading(const std::string& library) {
  constexpr const char* kAdvice = "a zygote needs an image with the host's glibc or a later one";
  if (access(kLoader, F_OK) != 0) return fail("the image has no {}: {}", kLoader, kAdvice);
  Pipe errors = TRY(make_pipe());
  pid_t loader = TRY(spawn(
      {.argv = {kLoader, "--list", library}, .fds = {-1, -1, Fd(std::move(errors.write)).get()}}));
  std::string said = read_all(errors.read.get(), 1 << 16).value_or("");
  errors.read = Fd();
  int status = 0;
  TRY(check(waitpid(loader, &status, 0), "wait for {}", kLoader));
  if (status == 0 && said.find("not found") == std::string::npos) return {};
  std::string cause = said.empty() ? describe_status(status) : printable(split(said, '\n')[0], 500);
  return fail("the image cannot load Brood's zygote library ({}): {}", cause, kAdvice);
}

Result<> launch(const DaemonChannel& daemon) {
  auto order = TRY(daemon.expect<message::Exec>());
  TRY(sandbox::unshare_mounts());
  TRY(hide(order.hidden_folder));
  if (order.image) TRY(context(enter_image(*order.image), "rootfs"));
  if (order.makes_home) TRY(context(zygote::make_home(order.identity.uid), "make its home"));
  keep_to_processors(order.processors);
  TRY(check(chdir(order.folder.c_str()), "enter {}", order.folder));
  umask(022);

  TRY(sandbox::leave_session_keyring());
  Capabilities held = TRY(sandbox::current_capabilities()).permitted;
  TRY(sandbox::switch_identity(order.identity));
  if (order.image) TRY(try_loading(order.image->library));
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

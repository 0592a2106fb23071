// brood-guardian: the guardian of a service that no zygote forks. It starts with the daemon's
// privilege, and keeps only the capability to kill. It trusts the daemon, and not the service.

#include "base/log.h"
#include "shim/sandbox/messages.h"
#include "shim/zygote/guardian.h"

int main() {
  using namespace brood;
  Result<sandbox::Invocation> image = sandbox::Invocation::read();
  if (!image) {
    log("guardian: {}", image.error().message);
    return 1;
  }
  zygote::guard_service(Fd(message::kChannelFd), *new sandbox::Specialization{.image = *image});
  return 1;  // never reached, since such a service executes its program
}

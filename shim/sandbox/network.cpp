#include "shim/sandbox/network.h"

#include <net/if.h>
#include <sys/ioctl.h>
#include <sys/socket.h>

#include <cstring>

#include "base/fd.h"

namespace brood::sandbox {

Result<> bring_up_loopback() {
  Fd control = TRY(own(socket(AF_INET, SOCK_DGRAM | SOCK_CLOEXEC, 0), "make a socket"));
  ifreq request{};
  std::memcpy(request.ifr_name, "lo", 3);
  request.ifr_flags = IFF_UP | IFF_LOOPBACK | IFF_RUNNING;
  TRY(check(ioctl(control.get(), SIOCSIFFLAGS, &request), "bring up loopback"));
  return {};
}

}  // namespace brood::sandbox

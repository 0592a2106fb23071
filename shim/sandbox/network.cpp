#include "shim/sandbox/network.h"

#include <net/if.h>
#include <netinet/in.h>
#include <sys/ioctl.h>
#include <sys/socket.h>

#include <cstring>

#include "base/fd.h"

namespace brood::sandbox {
namespace {

Result<Fd> control_socket(int family) {
  return own(socket(family, SOCK_DGRAM | SOCK_CLOEXEC, 0), "make a socket");
}

// It is what the job's host name resolves to.
Result<> add_ipv4_address() {
  sockaddr_in address{.sin_family = AF_INET, .sin_addr = {htonl(0x7f000101)}};
  ifreq request{};
  std::memcpy(request.ifr_name, "lo:1", 5);
  std::memcpy(&request.ifr_addr, &address, sizeof address);
  TRY(check(ioctl(TRY(control_socket(AF_INET)).get(), SIOCSIFADDR, &request), "add 127.0.1.1"));
  return {};
}

Result<> add_ipv6_address() {
  struct {  // in6_ifreq, whose header clashes with libc's
    uint8_t address[16] = {0xfe, 0x80, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 1};
    uint32_t prefix_length = 128;
    int interface = 1;  // loopback, in every namespace
  } request;
  TRY(check(ioctl(TRY(control_socket(AF_INET6)).get(), SIOCSIFADDR, &request), "add fe80::1"));
  return {};
}

}  // namespace

Result<> bring_up_loopback() {
  Fd control = TRY(control_socket(AF_INET));
  ifreq request{};
  std::memcpy(request.ifr_name, "lo", 3);
  request.ifr_flags = IFF_UP | IFF_LOOPBACK | IFF_RUNNING;
  TRY(check(ioctl(control.get(), SIOCSIFFLAGS, &request), "bring up loopback"));
  return {};
}

Result<> add_loopback_addresses() {
  TRY(add_ipv4_address());
  Result<> added = add_ipv6_address();
  // The kernel has no IPv6, or has it turned off.
  bool absent = !added && (added.error().code == EAFNOSUPPORT || added.error().code == EACCES);
  return absent ? Result<>() : added;
}

}  // namespace brood::sandbox

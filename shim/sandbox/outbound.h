// The network of a job with `network outbound`: its addresses, its interface, and the rules on what
// may cross its gateway.
#pragma once

#include <chrono>
#include <cstdint>
#include <optional>
#include <span>
#include <string>

#include "base/fd.h"

namespace brood::sandbox::outbound {

// Addresses and ports are in host byte order.
constexpr uint32_t ipv4(uint32_t a, uint32_t b, uint32_t c, uint32_t d) {
  return a << 24 | b << 16 | c << 8 | d;
}
std::string to_text(uint32_t address);

struct Range {
  uint32_t first;
  int prefix;

  constexpr uint32_t mask() const { return ~0U << (32 - prefix); }
  constexpr bool holds(uint32_t address) const { return (address & mask()) == first; }
};

// Set aside for uses like this one (RFC 6890), so it hides no network that a job may want.
constexpr Range kLink{ipv4(192, 0, 0, 0), 24};
// Where in it slirp4netns puts the router and the resolver, and expects the job.
constexpr uint32_t kRouter = kLink.first + 2;
constexpr uint32_t kResolver = kLink.first + 3;
constexpr uint32_t kJob = kLink.first + 100;

constexpr int kMtu = 65520;

// How many sockets of the host one job's traffic may take.
constexpr int kMostSockets = 4096;

// How long a gateway may go on delivering what its job sent just before it exited.
constexpr std::chrono::seconds kLongestLinger{10};

// Gives the caller's network namespace its interface and routes, and returns the interface's far
// end. `devices` is the host's /dev/net, and `settings` its /proc/sys/net. Needs CAP_NET_ADMIN.
Result<Fd> make_interface(int devices, int settings);

using Frame = std::span<const uint8_t>;

// Whether the job may send this Ethernet frame.
bool may_leave(Frame frame);

struct Endpoint {
  uint32_t address;
  uint16_t port;
};
// Who sent this frame, if it starts a UDP datagram.
std::optional<Endpoint> datagram_sender(Frame frame);

}  // namespace brood::sandbox::outbound

#include "shim/sandbox/outbound.h"

#include <linux/if_tun.h>
#include <net/ethernet.h>
#include <net/if.h>
#include <net/route.h>
#include <netinet/ip.h>
#include <sys/ioctl.h>

#include <algorithm>
#include <cstring>

#include "base/files.h"

namespace brood::sandbox::outbound {
namespace {

constexpr std::string_view kInterface = "eth0";
constexpr uint16_t kDnsPort = 53;

// The ports that the job's kernel picks from.
constexpr int kFirstPort = 32768;
constexpr int kPorts = kMostSockets * 3 / 4;

// No frame for these leaves the job, except a query to the resolver.
constexpr Range kForbidden[] = {
    {ipv4(0, 0, 0, 0), 8},       // the host takes 0.0.0.0 to mean itself
    {ipv4(127, 0, 0, 0), 8},     // the host's loopback
    {ipv4(169, 254, 0, 0), 16},  // link-local, where clouds hand out credentials
    kLink,                       // slirp4netns's aliases for the host's loopback
    {ipv4(224, 0, 0, 0), 3},     // multicast and broadcast, which the host hears too
};

// Routes bind only a job that heeds them: a socket tied to the interface goes round. These are here
// so that ordinary programs get an error at once, in place of silence.
constexpr Range kUnreachable[] = {
    {ipv4(169, 254, 0, 0), 16}, {kRouter, 32}, {ipv4(224, 0, 0, 0), 3}};

sockaddr socket_address(uint32_t address) {
  sockaddr_in internet{.sin_family = AF_INET, .sin_addr = {htonl(address)}};
  sockaddr generic{};
  std::memcpy(&generic, &internet, sizeof internet);
  return generic;
}

ifreq about_interface() {
  ifreq request{};
  kInterface.copy(request.ifr_name, kInterface.size());
  return request;
}

Result<> configure(int control) {
  ifreq request = about_interface();
  request.ifr_mtu = kMtu;
  TRY(check(ioctl(control, SIOCSIFMTU, &request), "set the MTU"));
  request.ifr_addr = socket_address(kJob);
  TRY(check(ioctl(control, SIOCSIFADDR, &request), "set the address"));
  request.ifr_netmask = socket_address(kLink.mask());
  TRY(check(ioctl(control, SIOCSIFNETMASK, &request), "set the netmask"));
  request.ifr_flags = IFF_UP | IFF_RUNNING;
  TRY(check(ioctl(control, SIOCSIFFLAGS, &request), "bring up {}", kInterface));
  return {};
}

Result<> add_routes(int control) {
  rtentry everywhere{.rt_dst = socket_address(0),
                     .rt_gateway = socket_address(kRouter),
                     .rt_genmask = socket_address(0),
                     .rt_flags = RTF_UP | RTF_GATEWAY};
  TRY(check(ioctl(control, SIOCADDRT, &everywhere), "add the default route"));
  for (Range range : kUnreachable) {
    rtentry nowhere{.rt_dst = socket_address(range.first),
                    .rt_genmask = socket_address(range.mask()),
                    .rt_flags = RTF_UP | RTF_REJECT};
    TRY(check(ioctl(control, SIOCADDRT, &nowhere), "add a route for {}", to_text(range.first)));
  }
  return {};
}

// The start of an IPv4 frame whose header has no options.
struct [[gnu::packed]] Headers {
  ether_header ethernet;
  iphdr ip;
  uint16_t source_port;
  uint16_t destination_port;

  bool is_first_fragment() const { return (ntohs(ip.frag_off) & IP_OFFMASK) == 0; }
};

// A frame that ends before its ports has ports of 0.
std::optional<Headers> read_headers(Frame frame) {
  if (frame.size() < offsetof(Headers, source_port)) return std::nullopt;
  Headers headers{};
  std::memcpy(&headers, frame.data(), std::min(frame.size(), sizeof headers));
  bool plain = headers.ip.version == 4 && headers.ip.ihl == sizeof(iphdr) / 4;
  if (ntohs(headers.ethernet.ether_type) != ETHERTYPE_IP || !plain) return std::nullopt;
  return headers;
}

bool is_arp(Frame frame) {
  constexpr size_t kType = offsetof(ether_header, ether_type);
  return frame.size() >= sizeof(ether_header) &&
         (frame[kType] << 8 | frame[kType + 1]) == ETHERTYPE_ARP;
}

// Never a fragment, since a later one could overwrite the port.
bool is_dns_query(const Headers& headers) {
  return ntohl(headers.ip.daddr) == kResolver &&
         (ntohs(headers.ip.frag_off) & (IP_MF | IP_OFFMASK)) == 0 &&
         (headers.ip.protocol == IPPROTO_UDP || headers.ip.protocol == IPPROTO_TCP) &&
         ntohs(headers.destination_port) == kDnsPort;
}

}  // namespace

std::string to_text(uint32_t address) {
  return fmt::format("{}.{}.{}.{}", address >> 24, address >> 16 & 0xFF, address >> 8 & 0xFF,
                     address & 0xFF);
}

Result<Fd> make_interface(int devices, int settings) {
  Fd tap = TRY(own(openat(devices, "tun", O_RDWR | O_NONBLOCK | O_CLOEXEC), "open /dev/net/tun"));
  ifreq request = about_interface();
  request.ifr_flags = IFF_TAP | IFF_NO_PI;
  TRY(check(ioctl(tap.get(), TUNSETIFF, &request), "make {}", kInterface));

  // No rule rests on these, and a container may forbid them. Without IPv6, programs do not wait on
  // it. Without the reverse path check, the router's error messages arrive.
  (void)write_file_at(settings, fmt::format("ipv6/conf/{}/disable_ipv6", kInterface), "1");
  for (std::string_view scope : {std::string_view("all"), kInterface}) {
    (void)write_file_at(settings, fmt::format("ipv4/conf/{}/rp_filter", scope), "0");
  }
  // slirp4netns cannot tell when a UDP socket closes, and keeps one of its own for each port that
  // it has lately seen. With fewer ports than it may have sockets, it never runs out. Closed TCP
  // connections must then not hold on to all of those ports.
  (void)write_file_at(settings, "ipv4/ip_local_port_range",
                      fmt::format("{} {}", kFirstPort, kFirstPort + kPorts - 1));
  (void)write_file_at(settings, "ipv4/tcp_max_tw_buckets", std::to_string(kPorts / 6));

  Fd control = TRY(own(socket(AF_INET, SOCK_DGRAM | SOCK_CLOEXEC, 0), "make a socket"));
  TRY(configure(control.get()));
  TRY(add_routes(control.get()));
  return tap;
}

bool may_leave(Frame frame) {
  if (is_arp(frame)) return true;  // slirp4netns answers it, and passes nothing on
  std::optional<Headers> headers = read_headers(frame);
  if (!headers) return false;
  auto forbids = [to = ntohl(headers->ip.daddr)](Range range) { return range.holds(to); };
  return is_dns_query(*headers) || std::ranges::none_of(kForbidden, forbids);
}

std::optional<Endpoint> datagram_sender(Frame frame) {
  std::optional<Headers> headers = read_headers(frame);
  if (!headers || headers->ip.protocol != IPPROTO_UDP || !headers->is_first_fragment()) {
    return std::nullopt;
  }
  return Endpoint{ntohl(headers->ip.saddr), ntohs(headers->source_port)};
}

}  // namespace brood::sandbox::outbound

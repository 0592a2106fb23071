// The gateway's rules, read by asking them about frames that are never sent.

#include <net/ethernet.h>
#include <netinet/ip.h>

#include <cstring>
#include <vector>

#include "shim/sandbox/outbound.h"
#include "tests/support/expect.h"

namespace brood::test {
namespace {

using namespace sandbox::outbound;

constexpr uint32_t kElsewhere = ipv4(198, 51, 100, 2);

struct Packet {
  uint32_t to = kElsewhere;
  uint16_t port = 80;
  uint8_t protocol = IPPROTO_TCP;
  uint16_t fragment = 0;
  uint8_t header_words = 5;
  uint16_t type = ETHERTYPE_IP;

  std::vector<uint8_t> frame() const {
    ether_header ethernet{.ether_type = htons(type)};
    iphdr ip{.frag_off = htons(fragment), .protocol = protocol, .daddr = htonl(to)};
    ip.version = 4;
    ip.ihl = header_words & 0xF;
    uint16_t ports[] = {htons(40000), htons(port)};
    std::vector<uint8_t> bytes(80);
    std::memcpy(bytes.data(), &ethernet, sizeof ethernet);
    std::memcpy(&bytes[sizeof ethernet], &ip, sizeof ip);
    std::memcpy(&bytes[sizeof ethernet + sizeof ip], ports, sizeof ports);
    return bytes;
  }
};

bool leaves(const Packet& packet) { return may_leave(packet.frame()); }

Test(rules, refuse_loopback_link_local_and_the_aliases_of_the_host) {
  for (uint32_t to :
       {ipv4(0, 0, 0, 0), ipv4(0, 255, 255, 255), ipv4(127, 0, 0, 1), ipv4(127, 255, 255, 254),
        ipv4(169, 254, 0, 0), ipv4(169, 254, 169, 254), ipv4(169, 254, 255, 255), kRouter,
        kLink.first + 255, ipv4(224, 0, 0, 251), ipv4(255, 255, 255, 255)}) {
    for (uint8_t protocol : {IPPROTO_TCP, IPPROTO_UDP, IPPROTO_ICMP}) {
      expect_true(!leaves({to, 80, protocol}) && !leaves({to, 53, protocol}), to_text(to));
    }
  }
}

Test(rules, allow_the_neighbours_of_each_forbidden_range) {
  for (uint32_t to : {ipv4(1, 0, 0, 0), ipv4(10, 0, 2, 2), ipv4(126, 255, 255, 255),
                      ipv4(128, 0, 0, 0), ipv4(169, 253, 255, 255), ipv4(169, 255, 0, 0),
                      ipv4(192, 0, 1, 0), ipv4(223, 255, 255, 255)}) {
    expect_true(leaves({to}), to_text(to));
  }
}

Test(rules, allow_only_whole_dns_queries_to_the_resolver) {
  expect_true(leaves({kResolver, 53, IPPROTO_UDP}), "UDP");
  expect_true(leaves({kResolver, 53, IPPROTO_TCP, IP_DF}), "TCP");
  expect_true(!leaves({kResolver, 54, IPPROTO_UDP}), "another port");
  expect_true(!leaves({kResolver, 53, IPPROTO_ICMP}), "another protocol");
  expect_true(!leaves({kResolver, 53, IPPROTO_UDP, IP_MF}), "a first fragment");
  expect_true(!leaves({kResolver, 53, IPPROTO_UDP, 1}), "a later fragment");
}

Test(rules, refuse_ipv6_tagged_frames_and_source_routes) {
  expect_true(leaves({.type = ETHERTYPE_ARP}), "ARP");
  expect_true(!leaves({.type = ETHERTYPE_IPV6}), "IPv6");
  expect_true(!leaves({.type = ETHERTYPE_VLAN}), "a VLAN tag");
  expect_true(!leaves({.header_words = 7}), "IP options");
}

Test(rules, refuse_a_frame_that_ends_inside_its_headers) {
  std::vector<uint8_t> whole = Packet{}.frame();
  for (size_t size = 0; size < sizeof(ether_header) + sizeof(iphdr); ++size) {
    expect_true(!may_leave(Frame(whole).first(size)), std::to_string(size));
  }
}

}  // namespace
}  // namespace brood::test

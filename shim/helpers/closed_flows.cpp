#include "shim/helpers/closed_flows.h"

#include <net/ethernet.h>
#include <netinet/ip.h>
#include <netinet/tcp.h>

#include <cstring>

namespace brood::helpers {
namespace {

using sandbox::outbound::Frame;

// slirp4netns may still be handing a closed connection's last bytes to the host, so some are left.
constexpr size_t kMostClosed = 256;
// More than slirp4netns can have. Only forged frames, or flows that it dropped in silence, get
// here.
constexpr size_t kMostFlows = 4 * sandbox::outbound::kMostSockets;

struct [[gnu::packed]] Segment {
  ether_header ethernet;
  iphdr ip;
  tcphdr tcp;
};

std::optional<Segment> read_segment(Frame frame) {
  Segment segment{};
  if (frame.size() < sizeof segment) return std::nullopt;
  std::memcpy(&segment, frame.data(), sizeof segment);
  bool is_tcp = ntohs(segment.ethernet.ether_type) == ETHERTYPE_IP &&
                segment.ip.ihl == sizeof(iphdr) / 4 && segment.ip.protocol == IPPROTO_TCP &&
                (ntohs(segment.ip.frag_off) & (IP_MF | IP_OFFMASK)) == 0;
  return is_tcp ? std::optional(segment) : std::nullopt;
}

// The Internet checksum of an even number of bytes, in network byte order.
uint16_t checksum(Frame bytes, uint32_t sum = 0) {
  for (size_t i = 0; i < bytes.size(); i += 2) sum += bytes[i] << 8 | bytes[i + 1];
  while (sum > 0xFFFF) sum = (sum & 0xFFFF) + (sum >> 16);
  return htons(static_cast<uint16_t>(~sum));
}

// It has the addresses and ports of the job's last segment, which the gateway's rules let pass.
std::vector<uint8_t> reset_after(const Segment& last) {
  uint32_t data_bytes = ntohs(last.ip.tot_len) - sizeof(iphdr) - size_t{4} * last.tcp.th_off;
  Segment reset = last;
  reset.ip.tot_len = htons(sizeof(iphdr) + sizeof(tcphdr));
  reset.tcp.th_seq = htonl(ntohl(last.tcp.th_seq) + data_bytes + 1);
  reset.tcp.th_off = sizeof(tcphdr) / 4;
  reset.tcp.th_flags = TH_RST;
  reset.ip.check = 0;
  reset.tcp.th_sum = 0;

  Frame bytes(reinterpret_cast<const uint8_t*>(&reset), sizeof reset);
  reset.ip.check = checksum(bytes.subspan(offsetof(Segment, ip), sizeof(iphdr)));
  // TCP's also covers the two addresses, which come just before it, the protocol and the length.
  Frame covered = bytes.last(2 * sizeof(in_addr) + sizeof(tcphdr));
  reset.tcp.th_sum = checksum(covered, IPPROTO_TCP + sizeof(tcphdr));
  return {bytes.begin(), bytes.end()};
}

}  // namespace

void ClosedFlows::see(Frame frame, bool is_leaving) {
  std::optional<Segment> segment = read_segment(frame);
  if (!segment || (segment->tcp.th_flags & (TH_SYN | TH_FIN | TH_RST)) == 0) return;
  uint16_t from = segment->tcp.th_sport;
  uint16_t to = segment->tcp.th_dport;
  uint32_t far_end = is_leaving ? segment->ip.daddr : segment->ip.saddr;
  Key key = is_leaving ? Key(from, far_end, to) : Key(to, far_end, from);
  if ((segment->tcp.th_flags & (TH_SYN | TH_RST)) != 0) {
    if (auto over = flows_.extract(key); over && over.mapped().is_closed())
      std::erase(closed_, key);
    return;
  }

  if (flows_.size() >= kMostFlows) *this = {};
  Flow& flow = flows_[key];
  if (flow.is_closed()) return;
  if (is_leaving) {
    flow.reset = reset_after(*segment);
  } else {
    flow.far_end_has_closed = true;
  }
  if (flow.is_closed()) closed_.push_back(key);
}

std::vector<uint8_t> ClosedFlows::take_reset() {
  if (closed_.size() <= kMostClosed) return {};
  auto oldest = flows_.extract(closed_.front());
  closed_.pop_front();
  return std::move(oldest.mapped().reset);
}

}  // namespace brood::helpers

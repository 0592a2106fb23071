#include "shim/sandbox/interfaces.h"

#include <linux/rtnetlink.h>
#include <net/if.h>
#include <sched.h>
#include <sys/socket.h>

#include <algorithm>

#include "base/files.h"
#include "base/text.h"

namespace brood::sandbox {
namespace {

template <class T>
std::string bytes_of(const T& value) {
  return {reinterpret_cast<const char*>(&value), sizeof value};
}

// The start of `bytes`, with zeros for what is missing.
template <class T>
T head_of(std::string_view bytes) {
  T value{};
  bytes.copy(reinterpret_cast<char*>(&value), sizeof value);
  return value;
}

std::string attribute(uint16_t type, const std::string& value) {
  std::string bytes =
      bytes_of(rtattr{static_cast<uint16_t>(RTA_LENGTH(value.size())), type}) + value;
  bytes.resize(RTA_ALIGN(bytes.size()));
  return bytes;
}

// Sends a request, and returns the bodies of the replies that come before its end.
Result<std::vector<std::string>> exchange(int socket, uint16_t type, int flags,
                                          const std::string& body) {
  nlmsghdr header{.nlmsg_len = static_cast<uint32_t>(NLMSG_LENGTH(body.size())),
                  .nlmsg_type = type,
                  .nlmsg_flags = static_cast<uint16_t>(NLM_F_REQUEST | flags)};
  TRY(write_all(socket, bytes_of(header) + body));
  std::vector<std::string> replies;
  for (std::string buffer(1 << 16, '\0');;) {
    std::string_view rest(buffer.data(),
                          TRY(check(recv(socket, buffer.data(), buffer.size(), 0), "netlink")));
    while ((header = head_of<nlmsghdr>(rest)).nlmsg_len >= sizeof header) {
      std::string_view reply = rest.substr(0, header.nlmsg_len).substr(sizeof header);
      if (header.nlmsg_type == NLMSG_DONE || header.nlmsg_type == NLMSG_ERROR) {
        int status = head_of<int>(reply);
        if (status < 0) return Failure(Error{errno_text(-status), -status});
        return replies;
      }
      replies.emplace_back(reply);
      rest.remove_prefix(std::min<size_t>(NLMSG_ALIGN(header.nlmsg_len), rest.size()));
    }
  }
}

// The addresses that the specification keeps, each as the attributes that say what it is.
Result<std::vector<std::pair<ifaddrmsg, std::string>>> lasting_addresses(int socket,
                                                                         unsigned index) {
  std::vector<std::pair<ifaddrmsg, std::string>> addresses;
  for (std::string_view rest :
       TRY(exchange(socket, RTM_GETADDR, NLM_F_DUMP, bytes_of(ifaddrmsg{})))) {
    auto address = head_of<ifaddrmsg>(rest);
    if (address.ifa_index != index || address.ifa_scope != RT_SCOPE_UNIVERSE ||
        (address.ifa_flags & IFA_F_PERMANENT) == 0) {
      continue;
    }
    std::string& kept = addresses.emplace_back(address, "").second;
    rest.remove_prefix(sizeof address);
    for (rtattr each{}; (each = head_of<rtattr>(rest)).rta_len >= sizeof each;) {
      std::string_view whole = rest.substr(0, RTA_ALIGN(each.rta_len));
      if (each.rta_type == IFA_ADDRESS || each.rta_type == IFA_LOCAL ||
          each.rta_type == IFA_BROADCAST) {
        kept += whole;
      }
      rest.remove_prefix(whole.size());
    }
  }
  return addresses;
}

Result<Fd> open_route_socket() {
  return own(socket(AF_NETLINK, SOCK_RAW | SOCK_CLOEXEC, NETLINK_ROUTE), "netlink");
}

// A socket stays in the namespace that it was made in.
Result<Fd> open_route_socket_in(int network) {
  Fd home = TRY(open_file("/proc/self/ns/net", O_RDONLY));
  TRY(check(setns(network, CLONE_NEWNET), "join the container's network"));
  Result<Fd> socket = open_route_socket();
  TRY(check(setns(home.get(), CLONE_NEWNET), "leave the container's network"));
  return socket;
}

Result<std::vector<int>> list_indexes(int socket) {
  std::vector<int> indexes;
  for (const std::string& link :
       TRY(exchange(socket, RTM_GETLINK, NLM_F_DUMP, bytes_of(ifinfomsg{})))) {
    indexes.push_back(head_of<ifinfomsg>(link).ifi_index);
  }
  return indexes;
}

Result<> move_interface(const std::string& name, const std::string& new_name, int network) {
  Fd outside = TRY(open_route_socket());
  Fd inside = TRY(open_route_socket_in(network));
  unsigned index = if_nametoindex(name.c_str());
  if (index == 0) return fail("the host has no such interface");
  auto addresses = TRY(lasting_addresses(outside.get(), index));

  // The kernel would move it first, and find the name taken only afterwards.
  std::string naming = attribute(IFLA_IFNAME, new_name + '\0');
  if (exchange(inside.get(), RTM_GETLINK, NLM_F_ACK, bytes_of(ifinfomsg{}) + naming)) {
    return fail("the container has an interface '{}' already", printable(new_name));
  }
  // Its index is chosen here, since a name such as "eth%d" would not find it again.
  int new_index = std::ranges::max(TRY(list_indexes(inside.get()))) + 1;
  ifinfomsg link{.ifi_index = static_cast<int>(index), .ifi_flags = IFF_UP, .ifi_change = IFF_UP};
  TRY(exchange(outside.get(), RTM_NEWLINK, NLM_F_ACK,
               bytes_of(link) + naming + attribute(IFLA_NET_NS_FD, bytes_of(network)) +
                   attribute(IFLA_NEW_IFINDEX, bytes_of(new_index))));
  for (auto& [address, attributes] : addresses) {
    address.ifa_index = new_index;
    TRY(context(exchange(inside.get(), RTM_NEWADDR, NLM_F_ACK | NLM_F_CREATE,
                         bytes_of(address) + attributes),
                "keep an address"));
  }
  return {};
}

}  // namespace

Result<> move_interfaces(const std::vector<Interface>& interfaces, pid_t process) {
  Fd network = TRY(open_file(fmt::format("/proc/{}/ns/net", process), O_RDONLY));
  for (const auto& [name, new_name] : interfaces) {
    TRY(context(move_interface(name, new_name, network.get()), "linux.netDevices.{}",
                printable(name)));
  }
  return {};
}

}  // namespace brood::sandbox

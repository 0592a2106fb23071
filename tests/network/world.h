// Two network namespaces, joined by a cable and to nothing else. The test's thread moves into one,
// which so becomes "the host" for every daemon that it starts. The other is "the far machine".
#pragma once

#include <optional>
#include <string>

#include "tests/support/site.h"

namespace brood::test {

constexpr const char* kHostAddress = "198.51.100.1";
constexpr const char* kFarAddress = "198.51.100.2";

// On both machines, for every address, IPv4 and IPv6, TCP and UDP: port 7000 answers with the
// machine's name, "host" or "far". The host's resolver is on its loopback, and knows far.test.

class World : public Site {
 public:
  World();

  std::string far_namespace() const { return fmt::format("/proc/{}/ns/net", far_->pid()); }
  // What the far machine says of the next upload to its port 7001, which is the number of bytes.
  // Port 7003 does the same, but is slow to start reading.
  std::string next_upload() { return far_->read_line(); }

  // Python code, which may call ask(address, port, kind, device) for a server's answer or "none".
  static std::string client(const std::string& code);
  Job outbound(const std::string& code) const {
    return python(client(code), {"--network", "outbound"});
  }

 private:
  std::optional<Command> host_;
  std::optional<Command> far_;
};

}  // namespace brood::test

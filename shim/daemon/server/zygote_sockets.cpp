#include "shim/daemon/server/zygote_sockets.h"

#include "base/paths.h"

namespace brood::daemon {

Result<> ZygoteSockets::configure(const CheckedConfig& checked) {
  std::map<std::string, Socket> next;
  std::map<std::string, mode_t> modes;
  for (const ZygoteConfig& zygote : checked.config.zygotes) {
    for (const SocketConfig& socket : zygote.supervision.sockets) {
      const std::string& name = socket.name;
      modes[name] = socket.mode;
      if (sockets_.contains(name)) {
        next[name] = {sockets_.at(name).listener, zygote.name};
        continue;
      }
      auto accept = [this, name](Fd client) { accept_(std::move(client), sockets_[name].zygote); };
      next[name].zygote = zygote.name;
      next[name].listener = TRY(context(Listener::open(loop_, join_path(folder_, name), 0, accept),
                                        "{}: socket {}", zygote.where.str(), name));
    }
  }
  for (auto [name, mode] : modes) {
    TRY(init::set_owner_and_mode(join_path(folder_, name), checked.socket_owners.at(name), mode));
  }
  sockets_ = std::move(next);
  return {};
}

}  // namespace brood::daemon

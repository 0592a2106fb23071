#include "shim/daemon/server/listener.h"

#include <sys/stat.h>

#include "base/sockets.h"
#include "shim/daemon/init/host_files.h"
#include "shim/daemon/server/service_manager.h"

namespace brood::daemon {

using namespace std::chrono_literals;

Result<std::unique_ptr<Listener>> Listener::open(events::Loop& loop, const std::string& path,
                                                 mode_t mode, std::function<void(Fd)> on_accept) {
  TRY(init::clear_socket_path(path));
  std::unique_ptr<Listener> listener(new Listener(loop, std::move(on_accept)));
  Listener* self = listener.get();
  self->socket_ =
      TRY(own(socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0), "make a socket"));
  TRY(bind_unix(self->socket_.get(), path));
  self->path_ = path;
  // Nobody can connect before listen(), so the mode is set in time.
  TRY(self->set_mode(mode));
  TRY(check(listen(self->socket_.get(), SOMAXCONN), "listen on {}", path));
  TRY(self->watch());
  return listener;
}

Result<std::unique_ptr<Listener>> Listener::adopt_or_open(events::Loop& loop,
                                                          const std::string& path, mode_t mode,
                                                          std::function<void(Fd)> on_accept) {
  Fd passed = TRY(activated_socket(path));
  if (!passed) return open(loop, path, mode, std::move(on_accept));
  std::unique_ptr<Listener> listener(new Listener(loop, std::move(on_accept)));
  listener->socket_ = std::move(passed);
  TRY(listener->watch());
  return listener;
}

Result<> Listener::watch() {
  watch_ = TRY(loop_.watch(socket_.get(), EPOLLIN, [this](uint32_t) { accept_one(); }));
  return {};
}

Listener::~Listener() {
  if (!path_.empty()) unlink(path_.c_str());
}

Result<> Listener::set_mode(mode_t mode) const {
  return path_.empty() ? Result<>() : init::set_owner_and_mode(path_, {}, mode);
}

void Listener::accept_one() {
  Fd client(accept4(socket_.get(), nullptr, nullptr, SOCK_CLOEXEC | SOCK_NONBLOCK));
  if (client) return on_accept_(std::move(client));
  if (errno == EAGAIN || errno == ECONNABORTED) return;
  // Out of descriptors or memory. The client waits in the backlog until some come free.
  loop_.change(socket_.get(), 0);
  pause_ = loop_.after(50ms, [this] { loop_.change(socket_.get(), EPOLLIN); });
}

}  // namespace brood::daemon

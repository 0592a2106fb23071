#include "shim/daemon/listener.h"

#include <sys/stat.h>

#include "base/files.h"
#include "base/paths.h"
#include "base/sockets.h"
#include "shim/daemon/service_manager.h"

namespace brood::daemon {
namespace {

using namespace std::chrono_literals;

Result<> clear_the_way(const std::string& path) {
  TRY(make_directories(parent_of(path), 0755));
  struct stat info {};
  if (lstat(path.c_str(), &info) != 0) return {};
  if (!S_ISSOCK(info.st_mode)) return fail("{} exists and is not a socket", path);
  Result<Fd> probe = connect_unix(path);
  if (probe) return fail("a daemon is already listening on {}", path);
  if (probe.error().code != ECONNREFUSED) return Failure(probe.error());
  TRY(check(unlink(path.c_str()), "remove the old {}", path));
  return {};
}

}  // namespace

Result<std::unique_ptr<Listener>> Listener::open(events::Loop& loop, const std::string& path,
                                                 mode_t mode, std::function<void(Fd)> on_accept) {
  TRY(clear_the_way(path));
  std::unique_ptr<Listener> listener(new Listener(loop, std::move(on_accept)));
  Listener* self = listener.get();
  self->socket_ =
      TRY(own(socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0), "make a socket"));
  TRY(bind_unix(self->socket_.get(), path));
  self->path_ = path;
  // Nobody can connect before listen(), so the mode is set in time.
  TRY(check(fchmodat(AT_FDCWD, path.c_str(), mode, AT_SYMLINK_NOFOLLOW), "set the mode of {}",
            path));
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

void Listener::accept_one() {
  Fd client(accept4(socket_.get(), nullptr, nullptr, SOCK_CLOEXEC | SOCK_NONBLOCK));
  if (client) return on_accept_(std::move(client));
  if (errno == EAGAIN || errno == ECONNABORTED) return;
  // Out of descriptors or memory. The client waits in the backlog until some come free.
  loop_.change(socket_.get(), 0);
  pause_ = loop_.after(50ms, [this] { loop_.change(socket_.get(), EPOLLIN); });
}

}  // namespace brood::daemon

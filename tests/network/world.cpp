#include "tests/network/world.h"

#include <sched.h>
#include <sys/mount.h>

#include "shim/sandbox/mounts.h"

namespace brood::test {
namespace {

constexpr const char* kServers = R"(
import socket, sys, threading, time
from socket import SOCK_DGRAM, SOCK_STREAM
name = sys.argv[1].encode()

def serve(address, port, kind, answer):
    family = socket.AF_INET6 if ':' in address else socket.AF_INET
    server = socket.socket(family, kind)
    server.bind((address, port))
    if kind == SOCK_STREAM:
        server.listen()
    def loop():
        while kind == SOCK_DGRAM:
            query, peer = server.recvfrom(65536)
            server.sendto(answer(query), peer)
        while True:
            with server.accept()[0] as peer:
                answer(peer)
    threading.Thread(target=loop).start()

def resolve(query):
    question = query[12:query.index(0, 12) + 5]
    known = question == b'\3far\4test\0\0\1\0\1'
    record = b'\xc0\x0c\0\1\0\1\0\0\0\1\0\4' + socket.inet_aton('198.51.100.2')
    return query[:2] + b'\x81\x80\0\1\0' + bytes([known]) + bytes(4) + question + record * known

def resolve_stream(peer):
    stream = peer.makefile('rb')
    while size := int.from_bytes(stream.read(2), 'big'):
        reply = resolve(stream.read(size))
        peer.sendall(len(reply).to_bytes(2, 'big') + reply)

def count(peer, pause=0):
    time.sleep(pause)
    print(len(peer.makefile('rb').read()), flush=True)

serve('::', 7000, SOCK_STREAM, lambda peer: peer.sendall(name))
serve('::', 7000, SOCK_DGRAM, lambda query: name)
serve('::', 7001, SOCK_STREAM, count)
serve('::', 7003, SOCK_STREAM, lambda peer: count(peer, 3))
serve('::', 7002, SOCK_STREAM, lambda peer: peer.sendall(bytes(20 << 20)))
serve('::', 50000, SOCK_DGRAM, lambda query: name)
if name == b'host':
    serve('127.0.0.53', 53, SOCK_DGRAM, resolve)
    serve('127.0.0.53', 53, SOCK_STREAM, resolve_stream)
print('listening', flush=True)
)";

constexpr const char* kClient = R"(
import socket, sys
from socket import SOCK_DGRAM as UDP, SOCK_STREAM as TCP
def ask(address, port=7000, kind=TCP, device=b'', patience=60):
    try:
        link = socket.socket(socket.AF_INET6 if ':' in address else socket.AF_INET, kind)
        link.settimeout(patience)
        if device:
            link.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, device)
        link.connect((address, port))
        if kind == UDP:
            link.send(b'?')
        return link.recv(100).decode()
    except OSError:
        return 'none'
)";

}  // namespace

World::World() {
  if (geteuid() != 0) cr_skip_test("joining two network namespaces needs root");
  must(sandbox::unshare_mounts());
  must(check(unshare(CLONE_NEWNET), "make a network namespace"));
  std::string config = write("resolv.conf", "nameserver 127.0.0.53\nsearch test\n");
  must(check(mount(config.c_str(), "/etc/resolv.conf", nullptr, MS_BIND, nullptr), "resolv.conf"));

  shell("ip link set lo up");
  host_.emplace(Words{kPython, "-c", kServers, "host"});
  far_.emplace(Words{"unshare", "--net", kPython, "-c", kServers, "far"});
  expect_equal(host_->read_line(), "listening");
  expect_equal(far_->read_line(), "listening");
  shell(
      fmt::format("set -e; ip link add near type veth peer name far netns {0};"
                  "ip address add {1}/24 dev near; ip link set near up;"
                  "nsenter -t {0} -n sh -ec 'ip address add {2}/24 dev far; ip link set far up;"
                  "                          ip link set lo up'",
                  far_->pid(), kHostAddress, kFarAddress));
}

std::string World::client(const std::string& code) {
  return fmt::format("{}HOST, FAR = '{}', '{}'\n{}", kClient, kHostAddress, kFarAddress, code);
}

}  // namespace brood::test

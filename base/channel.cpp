#include "base/channel.h"

#include <sys/mman.h>

#include "base/files.h"

namespace brood::detail {
namespace {

// A longer message travels in a memfd, so that a send never waits for the reader. The packet is
// then the one byte kSpilled, which no variant's index can be, and the memfd is its last
// descriptor.
constexpr size_t kPacketBytes = 8192;
constexpr std::string_view kSpilled = "\xFF";

}  // namespace

Result<> send_packet(int socket, wire::Writer& writer, const SendCall& call) {
  Fd spill;
  if (writer.bytes.size() > kPacketBytes) {
    spill = TRY(own(memfd_create("brood-message", MFD_CLOEXEC), "make a memfd"));
    TRY(write_all(spill.get(), writer.bytes));
    writer.put(spill);
  }
  if (writer.fd_count > writer.fds.size()) return fail("too many descriptors for one message");
  TRY(send_with_fds(socket, spill ? kSpilled : writer.bytes, {writer.fds.data(), writer.fd_count},
                    call));
  return {};
}

Result<bool> receive_packet(int socket, size_t most_bytes,
                            const std::function<void(wire::Reader&)>& read) {
  char buffer[kPacketBytes];
  std::vector<Fd> fds;
  std::string_view bytes(buffer, TRY(receive_with_fds(socket, buffer, fds)));
  if (bytes.empty()) return false;

  std::string spilled;
  if (bytes == kSpilled && !fds.empty()) {
    // Reading anything but a memfd could wait.
    TRY(check(fcntl(fds.back().get(), F_GET_SEALS), "read a long message"));
    TRY(check(lseek(fds.back().get(), 0, SEEK_SET), "rewind a memfd"));
    bytes = spilled = TRY(context(read_all(fds.back().get(), most_bytes), "read a long message"));
    fds.pop_back();
  }
  wire::Reader reader(bytes, std::move(fds));
  read(reader);
  if (!reader.finished()) return fail("a malformed message: are Brood's programs of one version?");
  return true;
}

}  // namespace brood::detail

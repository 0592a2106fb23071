#include "base/channel.h"

#include <sys/mman.h>
#include <sys/stat.h>

#include "base/files.h"

namespace brood::detail {
namespace {

// A longer message travels in a memfd, so that a send never waits for the reader. The packet is
// then the one byte kSpilled, which no variant's index can be, and the memfd is its last
// descriptor.
constexpr size_t kPacketBytes = 8192;
constexpr std::string_view kSpilled = "\xFF";

// Its sender may be hostile. Any other kind of file could make a read wait, and so could the lock
// on a position that the two share.
Result<std::string> read_spill(int file, size_t most_bytes) {
  TRY(check(fcntl(file, F_GET_SEALS), "it is not in a memfd"));
  struct stat info {};
  TRY(check(fstat(file, &info), "stat"));
  if (static_cast<size_t>(info.st_size) > most_bytes)
    return fail("it is over {} bytes", most_bytes);
  std::string bytes(info.st_size, '\0');
  bytes.resize(TRY(check(pread(file, bytes.data(), bytes.size(), 0), "read")));
  return bytes;
}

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

Result<bool> receive_packet(int socket, Reception how,
                            const std::function<void(wire::Reader&)>& read) {
  char buffer[kPacketBytes];
  std::vector<Fd> fds;
  std::string_view bytes(buffer,
                         TRY(receive_with_fds(socket, buffer, fds, how.peeks ? MSG_PEEK : 0)));
  if (bytes.empty()) return false;

  std::string spilled;
  if (bytes == kSpilled && !fds.empty()) {
    bytes = spilled = TRY(context(read_spill(fds.back().get(), how.most_bytes), "a long message"));
    fds.pop_back();
  }
  wire::Reader reader(bytes, std::move(fds));
  read(reader);
  if (!reader.finished()) return fail("a malformed message: are Brood's programs of one version?");
  return true;
}

}  // namespace brood::detail

#include "shim/oci/binary.h"

#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/sendfile.h>
#include <sys/statvfs.h>

#include "base/files.h"
#include "shim/sandbox/mounts.h"

namespace brood::oci {
namespace {

constexpr int kSeals = F_SEAL_SEAL | F_SEAL_SHRINK | F_SEAL_GROW | F_SEAL_WRITE;

bool is_read_only(int file) {
  struct statvfs mount {};
  if (fstatvfs(file, &mount) == 0 && (mount.f_flag & ST_RDONLY) != 0) return true;
  int seals = fcntl(file, F_GET_SEALS);
  return seals >= 0 && (seals & kSeals) == kSeals;
}

Result<Fd> sealed_copy(int file) {
  constexpr unsigned kFlags = MFD_CLOEXEC | MFD_ALLOW_SEALING;
  constexpr unsigned kExecutable = 0x10;  // MFD_EXEC, unknown before Linux 6.3
  int made = memfd_create("brood-oci", kFlags | kExecutable);
  Fd copy = TRY(own(made >= 0 ? made : memfd_create("brood-oci", kFlags), "make a memfd"));
  while (TRY(check(sendfile(copy.get(), file, nullptr, 1 << 30), "copy the runtime")) > 0) {
  }
  TRY(check(fcntl(copy.get(), F_ADD_SEALS, kSeals), "seal the runtime's copy"));
  return copy;
}

}  // namespace

Result<> run_from_read_only_binary(char* const* argv) {
  Fd file = TRY(open_file("/proc/self/exe", O_RDONLY));
  if (is_read_only(file.get())) {
    prctl(PR_SET_NAME, "brood-oci");  // an exec by descriptor may have named it after the number
    return {};
  }
  // Once the exec has closed its descriptor, this mount is in no namespace, so that nobody can make
  // it writable again. Only a caller who may not mount pays for a copy.
  Result<Fd> view = sandbox::clone_tree(file.get(), "", MOUNT_ATTR_RDONLY);
  Fd program = TRY(view ? std::move(view) : sealed_copy(file.get()));
  execveat(program.get(), "", argv, environ, AT_EMPTY_PATH);
  return fail_errno("run the runtime from a read-only view of itself");
}

}  // namespace brood::oci

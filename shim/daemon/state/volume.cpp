#include "shim/daemon/state/volume.h"

#include <spawn.h>
#include <sys/statvfs.h>
#include <sys/wait.h>

#include <algorithm>
#include <csignal>
#include <cstdlib>

#include "base/files.h"
#include "base/paths.h"
#include "base/text.h"

namespace brood::state {
namespace {

constexpr uint64_t kMiB = 1 << 20;
constexpr uint64_t kBlockBytes = 4096;
constexpr uint64_t kInodeBytes = 256;
constexpr uint64_t kMostBytes = uint64_t{1} << 44;
constexpr uint64_t kMostInodes = uint64_t{1} << 31;
// ext4's own inodes and the ballast's.
constexpr uint64_t kOwnInodes = 32;
// More than the 16 MiB that ext4 holds back for itself.
constexpr uint64_t kSlackBytes = 24 * kMiB;

// Spelled out, so that a newer mke2fs makes nothing that an older kernel cannot mount.
constexpr const char* kFeatures =
    "none,has_journal,extent,huge_file,flex_bg,metadata_csum,64bit,dir_nlink,extra_isize,"
    "sparse_super,large_file,filetype,dir_index,ext_attr";

uint64_t blocks_of(const Quota& quota) {
  return (quota.bytes.count + kBlockBytes - 1) / kBlockBytes;
}

Result<std::string> find_mke2fs() {
  Result<std::string> found = find_program("mke2fs", "/usr/sbin:/sbin");
  if (const char* path = getenv("PATH"); !found && path) found = find_program("mke2fs", path);
  if (!found) return fail("a quota needs the program mke2fs: install e2fsprogs");
  return found;
}

// Runs `words` with `input` as its standard input, and fails with what it printed.
Result<> run(const std::vector<std::string>& words, int input) {
  Pipe output = TRY(make_pipe());
  posix_spawn_file_actions_t actions;
  posix_spawn_file_actions_init(&actions);
  posix_spawn_file_actions_adddup2(&actions, input, STDIN_FILENO);
  posix_spawn_file_actions_adddup2(&actions, output.write.get(), STDOUT_FILENO);
  posix_spawn_file_actions_adddup2(&actions, output.write.get(), STDERR_FILENO);
  posix_spawn_file_actions_addclosefrom_np(&actions, 3);
  posix_spawnattr_t attributes;
  posix_spawnattr_init(&attributes);
  sigset_t signals;
  sigemptyset(&signals);
  posix_spawnattr_setsigmask(&attributes, &signals);
  sigfillset(&signals);
  posix_spawnattr_setsigdefault(&attributes, &signals);
  posix_spawnattr_setflags(&attributes, POSIX_SPAWN_SETSIGMASK | POSIX_SPAWN_SETSIGDEF);

  std::vector<std::string> environment = {"MKE2FS_CONFIG=/dev/null"};
  pid_t child = 0;
  int error = posix_spawn(&child, words[0].c_str(), &actions, &attributes, c_strings(words).data(),
                          c_strings(environment).data());
  posix_spawnattr_destroy(&attributes);
  posix_spawn_file_actions_destroy(&actions);
  if (error != 0) return fail_code(error, "start {}", words[0]);

  output.write.reset();
  std::string printed = read_all(output.read.get()).value_or("");
  output.read.reset();
  int status = 0;
  TRY(check(TEMP_FAILURE_RETRY(waitpid(child, &status, 0)), "wait for {}", words[0]));
  if (status != 0) return fail("{} failed: {}", words[0], printable(trim(printed)));
  return {};
}

Result<struct statvfs> space_of(const Folder& root) {
  struct statvfs space {};
  TRY(check(fstatvfs(root.fd(), &space), "measure {}", root.path()));
  return space;
}

// Until a sync, blocks are only promised to new files, and those of removed files are not free.
Result<struct statvfs> settled_space_of(const Folder& root) {
  TRY(check(syncfs(root.fd()), "sync {}", root.path()));
  return space_of(root);
}

}  // namespace

Result<> format_volume(int volume, const Quota& quota) {
  if (quota.bytes.count > kMostBytes || quota.inodes > kMostInodes) {
    return fail("a quota is at most {} and {} inodes", to_string(Bytes{kMostBytes}), kMostInodes);
  }
  uint64_t inodes = quota.inodes + kOwnInodes;
  uint64_t journal_mib = std::clamp<uint64_t>(quota.bytes.count / 64 / kMiB, 4, 128);
  uint64_t bytes = quota.bytes.count + inodes * kInodeBytes;
  bytes += bytes / 64 + journal_mib * kMiB + kSlackBytes;
  TRY(check(ftruncate(volume, static_cast<off_t>(bytes / kMiB * kMiB)), "make an image of {}",
            to_string(quota.bytes)));
  std::string mke2fs = TRY(find_mke2fs());
  return run({mke2fs, "-qF", "-m0", "-O", kFeatures, fmt::format("-b{}", kBlockBytes),
              fmt::format("-I{}", kInodeBytes), fmt::format("-N{}", inodes),
              fmt::format("-Jsize={}", journal_mib),
              "-Elazy_itable_init=1,lazy_journal_init=1,nodiscard", "/proc/self/fd/0"},
             volume);
}

Result<uint64_t> add_inode_ballast(const Folder& root, const Quota& quota) {
  Folder ballast = TRY(root.make("ballast"));
  // One inode more is left, for the file that add_block_ballast makes.
  for (uint64_t left = TRY(space_of(root)).f_ffree; left > quota.inodes + 1; --left) {
    TRY(check(mknodat(ballast.fd(), std::to_string(left).c_str(), S_IFREG | 0600, 0), "fill {}",
              ballast.path()));
  }
  struct statvfs space = TRY(settled_space_of(root));
  if (space.f_ffree <= quota.inodes || space.f_bavail < blocks_of(quota)) {
    return fail("mke2fs made a file system that is smaller than the quota");
  }
  return space.f_bavail - blocks_of(quota);
}

Result<> add_block_ballast(const Folder& root, uint64_t spare_blocks) {
  uint64_t available = TRY(settled_space_of(root)).f_bavail;
  if (available < spare_blocks) return fail_code(ENOSPC, "fill {}", root.path());
  uint64_t wanted = available - spare_blocks;
  Fd ballast = TRY(root.open_file("ballast.blocks", O_WRONLY | O_CREAT | O_EXCL));
  // By halves, because the ballast's own extent tree takes blocks as well.
  for (off_t size = 0; available > wanted; available = TRY(space_of(root)).f_bavail) {
    auto more = static_cast<off_t>((available - wanted + 1) / 2 * kBlockBytes);
    TRY(check(fallocate(ballast.get(), 0, size, more), "fill {}", root.path()));
    size += more;
  }
  return {};
}

Result<Usage> volume_usage(const Folder& root, const Quota& quota) {
  struct statvfs space = TRY(space_of(root));
  uint64_t blocks = blocks_of(quota) - std::min<uint64_t>(space.f_bavail, blocks_of(quota));
  return Usage{blocks * kBlockBytes,
               quota.inodes - std::min<uint64_t>(space.f_ffree, quota.inodes)};
}

}  // namespace brood::state

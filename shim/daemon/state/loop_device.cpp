// libmount can set up loop devices too, but it opens the volume again by path, and takes no lock.
#include "shim/daemon/state/loop_device.h"

#include <linux/loop.h>
#include <sys/file.h>
#include <sys/ioctl.h>
#include <sys/mount.h>
#include <sys/stat.h>

#include <chrono>
#include <thread>

#include "base/files.h"
#include "base/text.h"

namespace brood::state {
namespace {

constexpr int kAttempts = 3000;
constexpr std::chrono::milliseconds kPause(10);

// The device that serves `volume`, or none. While it is open, the kernel does not clear it.
Result<Fd> find_device(int volume) {
  struct stat info {};
  TRY(check(fstat(volume, &info), "examine the image"));
  std::vector<std::string> names = TRY(list_directory(AT_FDCWD, "/dev"));
  for (const std::string& name : names) {
    if (!name.starts_with("loop") || !to_number<unsigned>(name.substr(4))) continue;
    Result<Fd> device = open_file("/dev/" + name, O_RDONLY);
    loop_info64 status{};
    if (device && ioctl(device->get(), LOOP_GET_STATUS64, &status) == 0 &&
        status.lo_device == info.st_dev && status.lo_inode == info.st_ino) {
      return device;
    }
  }
  return Fd();
}

Result<Fd> attach_device(int volume) {
  // The device keeps this open file, and so its lock, for as long as it serves the volume. That
  // rules out a second device even when the first is being cleared or is not in this /dev.
  if (flock(volume, LOCK_EX | LOCK_NB) < 0) {
    return fail_code(errno == EWOULDBLOCK ? EBUSY : errno, "lock the image");
  }
  Fd control = TRY(context(open_file("/dev/loop-control", O_RDWR), "a quota needs loop devices"));
  int number = TRY(check(ioctl(control.get(), LOOP_CTL_GET_FREE), "find a free loop device"));
  Fd device = TRY(open_file(fmt::format("/dev/loop{}", number), O_RDWR));
  loop_config config{.fd = static_cast<uint32_t>(volume)};
  // Direct I/O, where the host has it, keeps each page from being cached twice.
  config.info.lo_flags = LO_FLAGS_AUTOCLEAR | LO_FLAGS_DIRECT_IO;
  TRY(check(ioctl(device.get(), LOOP_CONFIGURE, &config), "set up /dev/loop{}", number));
  return device;
}

Result<> try_mount(const Folder& folder, const std::string& name, const std::string& point) {
  Fd volume = TRY(folder.open_file(name, O_RDWR));
  Fd device = TRY(find_device(volume.get()));
  if (!device) device = TRY(attach_device(volume.get()));
  loop_info64 status{};
  TRY(check(ioctl(device.get(), LOOP_GET_STATUS64, &status), "examine the loop device"));
  // discard gives freed blocks back to the host, and noinit_itable keeps the volume sparse.
  if (mount(fmt::format("/dev/loop{}", status.lo_number).c_str(), folder.handle(point).c_str(),
            "ext4", MS_NOSUID | MS_NODEV, "discard,noinit_itable,errors=remount-ro") == 0) {
    return {};
  }
  bool damaged = errno == EINVAL || errno == EUCLEAN || errno == EBADMSG;
  return fail_errno("{}", damaged ? "the image is damaged (e2fsck may repair it)" : "mount");
}

}  // namespace

Result<> mount_volume(const Folder& folder, const std::string& volume, const std::string& point) {
  TRY(folder.make(point));
  for (int attempt = 1;; ++attempt) {
    Result<> mounted = try_mount(folder, volume, point);
    // Another program took the free device first, or the volume's last device is being cleared.
    bool passing = !mounted && (mounted.error().code == EBUSY || mounted.error().code == ENXIO);
    if (!passing || attempt == kAttempts) return context(mounted, "{}", folder.path(volume));
    std::this_thread::sleep_for(kPause);
  }
}

}  // namespace brood::state

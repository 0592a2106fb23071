#include "tests/support/ordinary_user.h"

#include <sched.h>
#include <sys/mount.h>

#include "base/files.h"

namespace brood::test {
namespace {

void cover(const std::string& target, const std::string& source) {
  must(check(mount(source.c_str(), target.c_str(), nullptr, MS_BIND, nullptr), "{}", target));
}

}  // namespace

void enter_private_mounts() {
  if (geteuid() != 0) cr_skip_test("changing what Brood sees of the host needs root");
  must(check(unshare(CLONE_NEWNS), "make a mount namespace"));
  must(check(mount(nullptr, "/", nullptr, MS_REC | MS_PRIVATE, nullptr), "stop propagation"));
}

void act_as_ordinary_user(Site& site, Subordinates subordinates, const Words& wrapper, uid_t uid) {
  enter_private_mounts();
  std::string account = fmt::format("ordinary:x:{0}:{0}::{1}:/bin/sh\n", uid, site.path());
  cover("/etc/passwd", site.write("passwd", account + must(read_file("/etc/passwd"))));
  std::string grant = fmt::format("ordinary:{}:65536\n", kFirstSubordinateId);
  std::string grants = site.write("subids", subordinates == Subordinates::kGranted ? grant : "");
  for (const char* file : {"/etc/subuid", "/etc/subgid"}) cover(file, grants);
  cover("/mnt", built(""));  // the build tree may lie in a closed home
  must(check(chown(site.path().c_str(), uid, uid), "chown"));

  std::string id = std::to_string(uid);
  site.start_brood_by(Words{"/usr/bin/setpriv", "--reuid", id, "--regid", id, "--clear-groups",
                            "env", "-C", site.path(), "-u", "XDG_RUNTIME_DIR",
                            "HOME=" + site.path()} +
                      wrapper + Words{"/mnt/bin/brood"});
}

}  // namespace brood::test

#include "shim/sandbox/namespaces.h"

#include <linux/magic.h>
#include <linux/nsfs.h>
#include <sys/ioctl.h>
#include <sys/stat.h>

#include "base/files.h"
#include "base/probe.h"
#include "base/process.h"
#include "shim/sandbox/mounts.h"
#include "shim/sandbox/network.h"

namespace brood::sandbox {
namespace {

// The first namespace of each kind has a fixed inode number.
bool is_in_initial(const char* path, ino_t initial) {
  struct stat info {};
  return stat(path, &info) < 0 || info.st_ino == initial;
}

Result<bool> is_callers(const NamespaceKind& kind, const struct stat& other) {
  std::string path = fmt::format("/proc/self/ns/{}", kind.file);
  struct stat own {};
  TRY(check(stat(path.c_str(), &own), "{}", path));
  return own.st_ino == other.st_ino;
}

}  // namespace

bool is_host_root() { return geteuid() == 0 && is_in_initial("/proc/self/ns/user", 0xEFFFFFFD); }

bool is_in_hosts_cgroup_namespace() { return is_in_initial("/proc/self/ns/cgroup", 0xEFFFFFFB); }

Result<int> foreign_namespaces(pid_t process) {
  int flags = 0;
  for (const NamespaceKind& kind : kNamespaceKinds) {
    // The kernel may have been built without it.
    if (!TRY(is_present(fmt::format("/proc/self/ns/{}", kind.file)))) continue;
    std::string path = fmt::format("/proc/{}/ns/{}", process, kind.file);
    struct stat info {};
    TRY(check(stat(path.c_str(), &info), "{}", path));
    if (!TRY(is_callers(kind, info))) flags |= kind.flag;
  }
  return flags;
}

Result<OpenNamespace> open_namespace(const NamespaceKind& kind, const std::string& path) {
  Fd file = TRY(open_file(path, O_RDONLY | O_NONBLOCK));
  struct stat info {};
  if (fstat(file.get(), &info) < 0 || is_on_filesystem(file.get(), NSFS_MAGIC) != true ||
      ioctl(file.get(), NS_GET_NSTYPE) != kind.flag) {
    return fail("{} is not a {} namespace", path, kind.name);
  }
  bool is_own = TRY(is_callers(kind, info));
  return OpenNamespace{kind, std::move(file), is_own};
}

// Root must join some before it gives up its own user namespace; others can only do so after.
Result<> join_all(const std::vector<OpenNamespace>& namespaces) {
  std::vector<const OpenNamespace*> later;
  for (const OpenNamespace& each : namespaces) {
    if (each.kind.flag == CLONE_NEWUSER) {
      later.insert(later.begin(), &each);
    } else if (each.kind.flag != CLONE_NEWNS && setns(each.file.get(), each.kind.flag) < 0) {
      later.push_back(&each);
    }
  }
  for (const OpenNamespace* each : later) {
    TRY(check(setns(each->file.get(), each->kind.flag), "join the {} namespace", each->kind.name));
  }
  return {};
}

// One at a time, so that an error names the kind.
Result<> make_namespaces(int flags) {
  for (const NamespaceKind& kind : kNamespaceKinds) {
    if ((flags & kind.flag) != 0) TRY(check_namespace(unshare(kind.flag), kind.file));
  }
  return (flags & CLONE_NEWNET) != 0 ? bring_up_loopback() : Result<>();
}

// The offsets are fixed once a process is inside, so unshare() leaves the caller outside.
Result<> make_time_namespace(const std::string& offsets) {
  TRY(make_namespaces(CLONE_NEWTIME));
  TRY(write_file_at(AT_FDCWD, "/proc/self/timens_offsets", offsets));
  Fd clocks = TRY(open_file("/proc/self/ns/time_for_children", O_RDONLY));
  TRY(check(setns(clocks.get(), CLONE_NEWTIME), "enter the time namespace"));
  return {};
}

Result<> become_root_of_user_namespace(const Identity& fallback) {
  if (!switch_ids(0, 0)) TRY(switch_ids(fallback.uid, fallback.gid));
  TRY(make_undumpable());  // a change of ids leaves that to fs.suid_dumpable
  return set_effective(kAllCapabilities);
}

Result<> set_names(std::string_view host, std::string_view domain) {
  if (!host.empty()) TRY(check(sethostname(host.data(), host.size()), "hostname"));
  if (!domain.empty()) TRY(check(setdomainname(domain.data(), domain.size()), "domainname"));
  return {};
}

Result<> write_sysctls(const Sysctls& sysctls) {
  if (sysctls.empty()) return {};
  // The caller's own may be read-only. Which namespace a write reaches depends on the writer.
  Result<Fd> proc = new_filesystem("proc", {}, 0);
  Fd folder = TRY(proc ? std::move(proc) : open_file("/proc", O_PATH));
  for (const auto& [path, text] : sysctls) {
    // Only the host's root may write to these two files.
    if (path == "kernel/hostname" || path == "kernel/domainname") {
      auto* set_name = path == "kernel/hostname" ? sethostname : setdomainname;
      TRY(check(set_name(text.data(), text.size()), "{}", path));
    } else {
      TRY(write_file_at(folder.get(), "sys/" + path, text + '\n'));
    }
  }
  return {};
}

}  // namespace brood::sandbox

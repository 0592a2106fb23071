#include "shim/oci/namespaces.h"

#include <linux/magic.h>
#include <linux/nsfs.h>
#include <sys/stat.h>
#include <sys/vfs.h>
#include <sys/wait.h>

#include "base/files.h"
#include "base/paths.h"
#include "base/probe.h"
#include "base/process.h"
#include "base/text.h"
#include "shim/oci/child.h"
#include "shim/sandbox/mounts.h"
#include "shim/sandbox/network.h"

namespace brood::oci {
namespace {

Result<bool> is_callers(const NamespaceKind& kind, const struct stat& other) {
  std::string path = fmt::format("/proc/self/ns/{}", kind.file);
  struct stat own {};
  TRY(check(stat(path.c_str(), &own), "{}", path));
  return own.st_ino == other.st_ino;
}

Result<> run_map_helper(const char* name, pid_t process, std::string_view map) {
  const char* search_path = getenv("PATH");
  SpawnOptions helper{.fds = {-1, -1, STDERR_FILENO}};
  helper.argv.push_back(TRY(find_program(name, search_path ? search_path : "/usr/bin")));
  helper.argv.push_back(std::to_string(process));
  for (std::string_view line : split(trim(map), '\n')) {
    for (std::string_view number : split(line, ' ')) helper.argv.emplace_back(number);
  }
  int status = 0;
  TRY(check(waitpid(TRY(spawn(helper)), &status, 0), "wait for {}", name));
  if (status != 0) return fail("{} {}", name, describe_status(status));
  return {};
}

Result<> write_map(pid_t process, std::string_view kind, const std::vector<IdRange>& ranges) {
  std::string map;
  for (const IdRange& range : ranges) {
    map += fmt::format("{} {} {}\n", range.container, range.host, range.size);
  }
  std::string folder = fmt::format("/proc/{}/", process);
  std::string file = fmt::format("{}{}_map", folder, kind);
  Result<> written = write_file_at(AT_FDCWD, file, map);
  if (written || written.error().code != EPERM) return written;
  // Anyone may map their own group, at the price of never changing their other groups.
  if (kind == "gid" && ranges.size() == 1 && ranges[0].size == 1 && ranges[0].host == getegid()) {
    TRY(write_file_at(AT_FDCWD, folder + "setgroups", "deny"));
    return write_file_at(AT_FDCWD, file, map);
  }
  if (geteuid() == 0) return written;
  return run_map_helper(kind == "uid" ? "newuidmap" : "newgidmap", process, map);
}

Result<> write_sysctls(const Config& config) {
  // The runtime's own may be read-only. Which namespace a write reaches depends on the writer.
  Result<Fd> proc = sandbox::new_filesystem("proc", {}, 0);
  Fd folder = TRY(proc ? std::move(proc) : open_file("/proc", O_PATH));
  for (const auto& [path, text] : config.sysctls) {
    // Only the host's root may write to these two files.
    if (path == "kernel/hostname" || path == "kernel/domainname") {
      auto* set_name = path == "kernel/hostname" ? sethostname : setdomainname;
      TRY(check(set_name(text.data(), text.size()), "linux.sysctl: {}", path));
    } else {
      TRY(context(write_file_at(folder.get(), "sys/" + path, text + '\n'), "linux.sysctl"));
    }
  }
  return {};
}

}  // namespace

bool is_host_root() {
  constexpr ino_t kInitialUserNamespace = 0xEFFFFFFD;
  struct stat info {};
  return geteuid() == 0 &&
         (stat("/proc/self/ns/user", &info) < 0 || info.st_ino == kInitialUserNamespace);
}

Result<std::vector<OpenNamespace>> open_namespaces(const Namespaces& namespaces) {
  std::vector<OpenNamespace> opened;
  for (const auto& [kind, path] : namespaces.joined) {
    Fd file = TRY(context(open_file(path, O_RDONLY | O_NONBLOCK), "linux.namespaces"));
    struct stat info {};
    struct statfs system {};
    if (fstat(file.get(), &info) < 0 || fstatfs(file.get(), &system) < 0 ||
        system.f_type != NSFS_MAGIC || ioctl(file.get(), NS_GET_NSTYPE) != kind.flag) {
      return fail("linux.namespaces: {} is not a {} namespace", path, kind.name);
    }
    if (kind.flag == CLONE_NEWNS || !TRY(is_callers(kind, info))) {
      opened.push_back({kind, std::move(file)});
    } else if ((namespaces.changed & kind.flag) != 0) {
      return fail("linux.namespaces: {} is the runtime's own, which the configuration would change",
                  path);
    }
  }
  return opened;
}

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

Result<> write_id_maps(pid_t process, const IdMaps& maps) {
  TRY(context(write_map(process, "uid", maps.uids), "uidMappings"));
  return context(write_map(process, "gid", maps.gids), "gidMappings");
}

Result<Fd> make_user_namespace(const IdMaps& maps) {
  Birth birth{.namespaces = CLONE_NEWUSER, .life = [](RuntimeChannel& runtime) -> Result<> {
                TRY(runtime.receive());
                return {};
              }};
  Child holder = TRY(Child::start(birth));
  TRY(write_id_maps(holder.pid(), maps));
  return open_file(fmt::format("/proc/{}/ns/user", holder.pid()), O_RDONLY);
}

std::optional<id_t> outer_id(pid_t process, std::string_view kind, id_t id) {
  std::string map = read_file(fmt::format("/proc/{}/{}_map", process, kind)).value_or("");
  for (std::string_view line : split(map, '\n')) {
    std::vector<uint32_t> range;
    for (std::string_view word : split(line, ' ')) {
      if (auto number = to_number<uint32_t>(word)) range.push_back(*number);
    }
    if (range.size() == 3 && id >= range[0] && id - range[0] < range[2]) {
      return range[1] + (id - range[0]);
    }
  }
  return std::nullopt;
}

// Root must join some before it gives up its own user namespace; others can only do so after.
Result<> join_namespaces(const std::vector<OpenNamespace>& namespaces) {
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

Result<> make_namespaces(const Namespaces& namespaces) {
  constexpr int kKinds = CLONE_NEWIPC | CLONE_NEWNET | CLONE_NEWUTS | CLONE_NEWTIME;
  TRY(check(unshare(CLONE_NEWNS | (namespaces.fresh & kKinds)), "make namespaces"));
  if ((namespaces.fresh & CLONE_NEWNET) != 0) TRY(sandbox::bring_up_loopback());
  if ((namespaces.fresh & CLONE_NEWTIME) == 0) return {};
  // The offsets are fixed once a process is inside, so unshare() leaves the caller outside.
  TRY(context(write_file_at(AT_FDCWD, "/proc/self/timens_offsets", namespaces.time_offsets),
              "linux.timeOffsets"));
  Fd clocks = TRY(open_file("/proc/self/ns/time_for_children", O_RDONLY));
  TRY(check(setns(clocks.get(), CLONE_NEWTIME), "enter the time namespace"));
  return {};
}

Result<> become_root_of_user_namespace(const sandbox::Identity& fallback) {
  if (!sandbox::switch_ids(0, 0)) {
    TRY(context(sandbox::switch_ids(fallback.uid, fallback.gid), "process.user"));
  }
  TRY(hide_from_container());  // a change of ids leaves that to fs.suid_dumpable
  return sandbox::set_effective(sandbox::kAllCapabilities);
}

Result<> configure_namespaces(const Config& config) {
  if (!config.hostname.empty()) {
    TRY(check(sethostname(config.hostname.data(), config.hostname.size()), "hostname"));
  }
  if (!config.domainname.empty()) {
    TRY(check(setdomainname(config.domainname.data(), config.domainname.size()), "domainname"));
  }
  return config.sysctls.empty() ? Result<>() : write_sysctls(config);
}

}  // namespace brood::oci

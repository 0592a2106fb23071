#include "shim/daemon/plan/root_plan.h"

#include <glob.h>
#include <sys/mount.h>
#include <sys/stat.h>
#include <sys/statvfs.h>

#include <algorithm>

#include "base/files.h"
#include "base/paths.h"
#include "base/text.h"
#include "shim/daemon/plan/cgroup_view.h"
#include "shim/daemon/plan/installed_cache.h"
#include "shim/sandbox/devices.h"
#include "shim/sandbox/outbound.h"

namespace brood::plan {
namespace {

using sandbox::RootEntry;

// What a job sees of any host, read-only and with the host's own edits: its programs and libraries,
// and the parts of /etc that they cannot do without. A file that not everyone may read is left out.
// installed_data.h has the rule for all else.
// clang-format off
constexpr const char* kFromHost[] = {
    "/usr", "/bin", "/sbin", "/lib", "/lib32", "/lib64", "/libx32",
    // the loader, and the links by which Debian picks cc, java or awk
    "/etc/ld.so.cache", "/etc/ld.so.conf", "/etc/ld.so.conf.d", "/etc/alternatives",
    // public tables
    "/etc/os-release", "/etc/debian_version", "/etc/localtime", "/etc/timezone",
    "/etc/locale.alias", "/etc/protocols", "/etc/services", "/etc/mime.types", "/etc/fonts",
    "/etc/ssl/certs", "/etc/ssl/openssl.cnf", "/etc/pki/ca-trust/extracted", "/etc/pki/tls/certs",
    // where language runtimes keep their stock settings
    "/etc/java-*", "/etc/python3.*", "/etc/R", "/etc/php", "/etc/mono", "/etc/fpc*.cfg",
    "/etc/matplotlibrc", "/etc/texmf", "/etc/ImageMagick-*",
};
// clang-format on

// No link leads to it, and without it every job that draws text reads all fonts anew.
constexpr const char* kFontCache = "/var/cache/fontconfig";

constexpr std::pair<const char*, const char*> kEtcFiles[] = {
    {"/etc/passwd",
     "root:x:0:0:root:/:/bin/sh\nnobody:x:65534:65534:nobody:/nonexistent:/usr/sbin/nologin\n"},
    {"/etc/group", "root:x:0:\nnogroup:x:65534:\n"},
    {"/etc/nsswitch.conf", "passwd: files\ngroup: files\nhosts: files dns\n"},
};

constexpr const char* kScratchPaths[] = {"/tmp", "/dev/shm"};

constexpr uint64_t kReadOnly = MOUNT_ATTR_RDONLY | sandbox::kInert;
constexpr const char* kResolverConfig = "/etc/resolv.conf";

Result<RootEntry> filesystem_entry(const std::string& type, const std::string& target,
                                   const std::string& options) {
  sandbox::MountOptions parsed = TRY(sandbox::parse_mount_options({options, "source=" + type}));
  return RootEntry{RootEntry::kFilesystem, target, type, std::move(parsed)};
}

std::vector<std::string> matches_of(const char* pattern) {
  glob_t found{};
  glob(pattern, 0, nullptr, &found);
  std::vector<std::string> paths(found.gl_pathv, found.gl_pathv + found.gl_pathc);
  globfree(&found);
  return paths;
}

// How much of `path` the entries have taken.
enum class Overlap : uint8_t { kNone, kPart, kAll };

Overlap overlap(const std::vector<RootEntry>& entries, const std::string& path) {
  Overlap found = Overlap::kNone;
  for (const RootEntry& entry : entries) {
    if (is_within(path, entry.target)) return Overlap::kAll;
    if (is_within(entry.target, path)) found = Overlap::kPart;
  }
  return found;
}

class Planner {
 public:
  Root root;

  void bind(const std::string& source, const std::string& target, uint64_t attributes) {
    root.fixed.entries.push_back(sandbox::bind_entry(source, target, attributes));
  }

  void add(RootEntry::Kind kind, const std::string& target, const std::string& source = "") {
    root.fixed.entries.push_back({kind, target, source});
  }

  void add_host_system() {
    for (const char* pattern : kFromHost) {
      for (const std::string& path : matches_of(pattern)) add_from_host(path);
    }
    for (auto [path, text] : kEtcFiles) add(RootEntry::kText, path, text);
    // A zygote's /proc/self/exe leads to the host's own mount of /usr.
    if (access("/usr", F_OK) == 0) root.landlock.readable.emplace_back("/usr");
  }

  Result<> add_devices_and_proc() {
    std::ranges::move(sandbox::standard_dev(sandbox::Nodes::kHosts),
                      std::back_inserter(root.fixed.entries));
    add(RootEntry::kSymlink, "/etc/mtab", "/proc/self/mounts");
    for (const char* path : {"/tmp", "/proc", "/dev/shm", "/dev/pts", sandbox::kStoragePath}) {
      add(RootEntry::kFolder, path);
    }
    for (const std::string& path : cgroup_mount_points()) add(RootEntry::kFolder, path);
    // Runtimes count and identify processors here.
    constexpr const char* kCpus = "/sys/devices/system/cpu";
    if (access(kCpus, F_OK) == 0) bind(kCpus, kCpus, kReadOnly);

    RootEntry proc =
        TRY(filesystem_entry("proc", "/proc", "nosuid,nodev,noexec,hidepid=invisible"));
    proc.options.attributes.value |= sandbox::proc_atime_attributes();
    RootEntry terminals =
        TRY(filesystem_entry("devpts", "/dev/pts", "nosuid,noexec,ptmxmode=0666,mode=0620,max=64"));

    root.furnishing.filesystems = {proc, terminals};
    root.landlock.readable.emplace_back("/");
    root.landlock.writable = {"/tmp", "/dev", "/proc"};
    return {};
  }

  void add_network_files(const Network& network) {
    std::string hosts = "127.0.0.1 localhost\n127.0.1.1 brood\n::1 localhost ip6-localhost\n";
    if (network.kind == Network::kHost) hosts += read_file("/etc/hosts").value_or("");
    add(RootEntry::kText, "/etc/hosts", hosts);
    add(RootEntry::kText, "/etc/hostname", "brood\n");
    if (network.kind != Network::kNone) {
      add(RootEntry::kText, kResolverConfig, resolver_config(network));
    }
  }

  Result<> add_bind(const Bind& wanted) {
    TRY(check(access(wanted.source.c_str(), F_OK), "bind {}", wanted.source));
    bind(wanted.source, wanted.target, wanted.writable ? sandbox::kInert : kReadOnly);
    root.fixed.entries.back().lookup = sandbox::Lookup::kFollowToFolder;
    (wanted.writable ? root.landlock.writable : root.landlock.readable).push_back(wanted.target);
    if (is_within("/etc/passwd", wanted.target) || is_within("/etc/group", wanted.target)) {
      root.furnishing.own_accounts = false;
    }
    if (is_within(sandbox::kCgroupPath, wanted.target) ||
        is_within(wanted.target, sandbox::kCgroupPath)) {
      root.shows_cgroups = false;
    }
    auto holds_it = [&](const std::string& folder) { return is_within(wanted.target, folder); };
    std::vector<std::string>& uncover = root.furnishing.uncover;
    if (std::ranges::any_of(kScratchPaths, holds_it) && std::ranges::none_of(uncover, holds_it)) {
      uncover.push_back(wanted.target);
    }
    return {};
  }

  // Comes last, since it only fills the places that all else has left.
  Result<> add_installed_data() {
    InstalledData data = TRY(context(find_installed_data(), "find the packages' data"));
    root.lack_of_installed_data = data.lack;
    std::vector<RootEntry> others = std::exchange(root.fixed.entries, {});
    data.folders.emplace_back(kFontCache);
    for (const std::string& folder : data.folders) {
      if (overlap(others, folder) == Overlap::kNone) add_from_host(folder);
    }
    if (overlap(others, "/var/tmp") == Overlap::kNone) add(RootEntry::kSymlink, "/var/tmp", "/tmp");
    if (data.lack.empty() && overlap(others, kStockSettings) == Overlap::kNone) {
      bind(data.stock_settings, kStockSettings, kReadOnly);
      TRY(link_stock_settings(others, data.stock_settings, ""));
    }
    root.fixed.entries.insert(root.fixed.entries.end(), others.begin(), others.end());
    return {};
  }

 private:
  // A link is much cheaper than a copy or a mount. `below` is a folder's path from /etc.
  Result<> link_stock_settings(const std::vector<RootEntry>& others, const std::string& source,
                               const std::string& below) {
    Result<std::vector<std::string>> names = list_directory(AT_FDCWD, source + below);
    if (!names && names.error().code == ENOTDIR) return {};
    RootEntry folder{RootEntry::kLinks, "/etc" + below, kStockSettings + below};
    for (const std::string& name : TRY(std::move(names))) {
      std::string path = fmt::format("{}/{}", below, name);
      Overlap found = overlap(others, "/etc" + path);
      if (found == Overlap::kNone) folder.links.push_back(name);
      if (found == Overlap::kPart) TRY(link_stock_settings(others, source, path));
    }
    root.fixed.entries.push_back(std::move(folder));
    return {};
  }

  // Small files are copied, since each mount adds to the cost of every sandbox.
  void add_from_host(const std::string& path) {
    struct stat info {};
    Result<std::string> real = real_path(path);
    if (!real || stat(real->c_str(), &info) != 0 || (info.st_mode & S_IROTH) == 0) return;
    if (*real != path && is_within(*real, "/usr") && path != "/usr") {
      add(RootEntry::kSymlink, path, *real);
    } else if (S_ISDIR(info.st_mode)) {
      bind(path, path, kReadOnly);
    } else if (S_ISREG(info.st_mode)) {
      add(RootEntry::kCopy, path, path);
    }
  }
};

}  // namespace

bool Root::shows(const std::string& path) const {
  return std::ranges::any_of(fixed.entries, [&](const RootEntry& entry) {
    bool mirrors = entry.kind == RootEntry::kSymlink || entry.source == entry.target;
    return mirrors && is_within(path, entry.target);
  });
}

sandbox::RootPlan template_of(const Root& root) {
  sandbox::RootPlan plan = root.fixed;
  // In a user namespace, a job's /proc can be made only while another is in sight.
  plan.entries.push_back(root.furnishing.filesystems.front());
  return plan;
}

// Behind a gateway, the host's search list still holds, but its servers may be out of reach.
std::string resolver_config(const Network& network) {
  std::string hosts = read_file(kResolverConfig).value_or("");
  if (network.kind != Network::kOutbound) return hosts;
  std::string own = "nameserver " + sandbox::outbound::to_text(sandbox::outbound::kResolver) + "\n";
  for (std::string_view line : split(hosts, '\n')) {
    for (const char* keyword : {"search", "domain", "options"}) {
      if (line.starts_with(keyword)) own += fmt::format("{}\n", line);
    }
  }
  return own;
}

Result<GatewayRoot> plan_gateway_root() {
  const char* search_path = getenv("PATH");
  Result<std::string> program =
      find_program("slirp4netns", search_path ? search_path : "/usr/bin").and_then(real_path);
  if (!program) return fail("slirp4netns is not in PATH: install the package of that name");
  if (Result<Fd> tun = open_file("/dev/net/tun", O_RDWR); !tun) {
    return fail("{} (run modprobe tun, and give it mode 666; give a container the device)",
                tun.error().message);
  }

  Planner planner;
  planner.add_host_system();
  if (!planner.root.shows(*program)) planner.bind(*program, *program, kReadOnly);
  if (access(kResolverConfig, R_OK) == 0) {
    planner.add(RootEntry::kCopy, kResolverConfig, kResolverConfig);
  }
  planner.root.fixed.entries.push_back(
      TRY(filesystem_entry("tmpfs", "/run", "nosuid,nodev,noexec,size=4k,nr_inodes=4")));
  return GatewayRoot{std::move(planner.root.fixed), *program};
}

Result<Root> plan_root(const Description& description, const std::vector<std::string>& shared_paths,
                       bool runs_as_root) {
  Planner planner;
  planner.root.furnishing.scratch_bytes = description.scratch->count;
  if (!description.rootfs) planner.add_host_system();
  TRY(planner.add_devices_and_proc());
  planner.add_network_files(*description.network);
  if (description.network->kind == Network::kOutbound) {
    planner.root.gateway = TRY(context(plan_gateway_root(), "network outbound"));
  }
  if (description.rootfs) {
    planner.root.fixed.rootfs = TRY(find_rootfs(*description.rootfs));
    planner.root.landlock.writable.emplace_back("/");
  }
  planner.root.furnishing.protects_proc = runs_as_root;

  std::vector<std::string> shared = shared_paths;
  std::ranges::sort(shared);
  for (const std::string& path : shared) {
    if (is_within("/tmp", path))
      return fail("a zygote may not share all of {} with its jobs", path);
    if (path == sandbox::kZygoteHome && !description.rootfs) {
      planner.add(RootEntry::kSymlink, path, "/tmp");
    }
    if (is_within(path, sandbox::kZygoteHome) || planner.root.shows(path)) continue;
    TRY(planner.add_bind({path, path}));
  }
  // Outer ones first, whatever order they were given in.
  std::vector<Bind> binds = description.binds;
  std::ranges::stable_sort(binds, {}, &Bind::target);
  for (const Bind& bind : binds) TRY(planner.add_bind(bind));
  if (!description.rootfs) TRY(planner.add_installed_data());
  return std::move(planner.root);
}

}  // namespace brood::plan

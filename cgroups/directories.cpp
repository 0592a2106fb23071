#include "cgroups/directories.h"

#include <sys/file.h>
#include <sys/random.h>
#include <sys/stat.h>
#include <sys/syscall.h>

#include <algorithm>
#include <chrono>
#include <csignal>
#include <thread>

#include "base/files.h"
#include "base/log.h"
#include "base/text.h"

namespace brood::cgroups {
namespace {

using namespace std::chrono_literals;
using Clock = std::chrono::steady_clock;

constexpr std::string_view kDaemonPrefix = "brood-";
constexpr size_t kIdDigits = 16;
// How long killed processes get to give back their memory and leave.
constexpr auto kPatience = 3s;

bool is_daemon_name(std::string_view name) {
  return name.starts_with(kDaemonPrefix) && name.size() == kDaemonPrefix.size() + kIdDigits &&
         name.find_first_not_of("0123456789abcdef", kDaemonPrefix.size()) == std::string::npos;
}

// A lock proves nothing if the previous holder removed the directory, or it has been made anew.
bool is_still_at(int parent, const std::string& name, int directory) {
  struct stat named {};
  struct stat held {};
  return fstatat(parent, name.c_str(), &named, 0) == 0 && fstat(directory, &held) == 0 &&
         named.st_ino == held.st_ino;
}

Result<> kill_members(int directory) {
  if (write_file_at(directory, "cgroup.kill", "1")) return {};
  // v1 cannot kill a group. Stop the forking, where this hierarchy can, and go one by one.
  std::ignore = write_file_at(directory, "pids.max", "0");
  std::vector<std::pair<pid_t, Fd>> handles;
  for (pid_t pid : TRY(processes_in(directory))) {
    Fd handle(static_cast<int>(syscall(SYS_pidfd_open, pid, 0)));
    if (handle) handles.emplace_back(pid, std::move(handle));
    if (handles.size() == 256) break;  // spares descriptors: the caller comes back for the rest
  }
  // A pid may have passed to a stranger before it was opened, so it must be listed again.
  std::vector<pid_t> members = TRY(processes_in(directory));
  for (const auto& [pid, handle] : handles) {
    if (std::ranges::binary_search(members, pid)) {
      syscall(SYS_pidfd_send_signal, handle.get(), SIGKILL, nullptr, 0);
    }
  }
  return {};
}

// One pass over a tree, which does not wait. Returns whether it is gone.
Result<bool> try_to_remove(int parent, const std::string& name) {
  if (unlinkat(parent, name.c_str(), AT_REMOVEDIR) == 0 || errno == ENOENT) return true;
  if (errno != EBUSY) return fail_errno("remove cgroup {}", name);
  Fd directory = TRY(open_at(parent, name, O_RDONLY | O_DIRECTORY));
  TRY(kill_members(directory.get()));
  for (const std::string& child : TRY(child_groups(directory.get()))) {
    TRY(try_to_remove(directory.get(), child));
  }
  return unlinkat(parent, name.c_str(), AT_REMOVEDIR) == 0;
}

}  // namespace

Result<std::string> new_daemon_name() {
  uint64_t id = 0;
  TRY(check(getrandom(&id, sizeof id, GRND_INSECURE), "choose a cgroup's name"));
  return fmt::format("{}{:0{}x}", kDaemonPrefix, id, kIdDigits);
}

Result<Fd> make_and_hold(int parent, const std::string& name, mode_t mode, int operation) {
  // Until it is locked, a new directory looks abandoned, and another Brood may remove it.
  for (int attempt = 0; attempt < 1000; ++attempt) {
    if (mkdirat(parent, name.c_str(), mode) < 0 && errno != EEXIST) {
      return fail_errno("make cgroup {}", name);
    }
    Result<Fd> opened = open_at(parent, name, O_RDONLY | O_DIRECTORY);
    if (!opened && (opened.error().code == ENOENT || opened.error().code == ENODEV)) continue;
    Fd directory = TRY(std::move(opened));
    TRY(check(TEMP_FAILURE_RETRY(flock(directory.get(), operation)), "lock cgroup {}", name));
    if (is_still_at(parent, name, directory.get())) return directory;
  }
  return fail("make cgroup {}: something keeps removing it", name);
}

void sweep(int parent) {
  for (const std::string& name : list_directory(parent, ".").value_or(std::vector<std::string>())) {
    if (!is_daemon_name(name)) continue;
    Result<Fd> directory = open_at(parent, name, O_RDONLY | O_DIRECTORY);
    struct stat info {};
    if (!directory || fstat(directory->get(), &info) < 0 || info.st_uid != geteuid()) continue;
    if (flock(directory->get(), LOCK_EX | LOCK_NB) < 0) continue;
    if (!is_still_at(parent, name, directory->get())) continue;
    if (Result<> removed = remove_tree(parent, name); !removed) log("{}", removed.error().message);
  }
}

Result<> remove_tree(int parent, const std::string& name) {
  Clock::time_point deadline = Clock::now() + kPatience;
  for (auto pause = 100us; !TRY(try_to_remove(parent, name));
       pause = std::min(pause * 2, 20000us)) {
    if (Clock::now() > deadline) return fail_code(EBUSY, "remove cgroup {}", name);
    std::this_thread::sleep_for(pause);
  }
  return {};
}

Result<> inherit_cpuset(int parent, const std::string& name) {
  for (const char* kind : {"cpus", "mems"}) {
    std::string all =
        TRY(read_file_at(parent, fmt::format("{}/../cpuset.effective_{}", name, kind)));
    TRY(write_file_at(parent, fmt::format("{}/cpuset.{}", name, kind), all));
  }
  return {};
}

Result<std::vector<std::string>> child_groups(int directory) {
  std::vector<std::string> names = TRY(list_directory(directory, "."));
  std::erase_if(names, [directory](const std::string& name) {
    struct stat info {};
    return fstatat(directory, name.c_str(), &info, 0) < 0 || !S_ISDIR(info.st_mode);
  });
  return names;
}

Result<std::vector<pid_t>> processes_in(int directory) {
  std::string text = TRY(read_file_at(directory, "cgroup.procs"));
  std::vector<pid_t> pids;
  for (std::string_view line : split(text, '\n')) {
    if (std::optional<pid_t> pid = to_number<pid_t>(line)) pids.push_back(*pid);
  }
  std::ranges::sort(pids);
  return pids;
}

Result<uint64_t> read_counter(int file, std::string_view key) {
  char buffer[512];
  std::string_view text(buffer, TRY(check(pread(file, buffer, sizeof buffer, 0), "read a cgroup")));
  for (size_t end = 0; (end = text.find('\n')) != std::string::npos; text.remove_prefix(end + 1)) {
    if (!text.starts_with(key)) continue;
    auto value = to_number<uint64_t>(text.substr(key.size(), end - key.size()));
    if (value) return *value;
  }
  return fail("a cgroup file lacks the figure '{}'", trim(key));
}

}  // namespace brood::cgroups

#include "cgroups/branch.h"

#include <sys/file.h>
#include <sys/stat.h>

#include "base/files.h"
#include "base/log.h"
#include "base/probe.h"
#include "base/text.h"
#include "cgroups/directories.h"
#include "cgroups/job_group.h"
#include "cgroups/libcgroup.h"
#include "cgroups/settings.h"

namespace brood::cgroups {
namespace {

constexpr const char* kDelegationAdvice =
    " (this cgroup is not delegated to Brood: run it as root with writable cgroups, or as a user "
    "under systemd on cgroup v2)";

Result<> check_name(const std::string& name) {
  if (name.empty() || name.size() > NAME_MAX || name[0] == '.' ||
      name.find_first_of(std::string_view("/\n\0", 3)) != std::string::npos) {
    return fail("'{}' cannot be the name of a cgroup", printable(name));
  }
  return {};
}

Result<bool> has_file(int directory, const char* name) {
  return TRY(if_present(check(faccessat(directory, name, F_OK, 0), "look for {}", name)))
      .has_value();
}

Result<> enable(int directory, Controller controller) {
  if (controller == kCpuacct) return {};
  const char* name = kControllerNames[controller];
  return context(write_file_at(directory, "cgroup.subtree_control", fmt::format("+{}", name)),
                 "enable the {} cgroup controller", name);
}

}  // namespace

Branch::Branch(std::unique_ptr<Home> home, std::string name)
    : home_(std::move(home)), name_(std::move(name)) {}

Branch::Branch(Branch& parent, std::string name)
    : home_(parent.home_), parent_(&parent), name_(std::move(name)), ceilings_(parent.ceilings_) {}

Branch::~Branch() {
  for (size_t hierarchy = 0; hierarchy < directories_.size(); ++hierarchy) {
    if (!directories_[hierarchy]) continue;
    if (Result<> removed = remove(hierarchy); !removed) log("{}", removed.error().message);
  }
}

Result<> Branch::remove(size_t hierarchy) {
  // Where it can, it needs no new descriptor, since there may be none to be had.
  if (parent_ != nullptr) return remove_tree(parent_->directories_[hierarchy].get(), name_);
  Fd parent = TRY(open_at(directories_[hierarchy].get(), "..", O_PATH));
  return remove_tree(parent.get(), name_);
}

// Its paths start at the mount that it found, which may not be the one that shows this group.
std::optional<std::string> Branch::path_for_libcgroup(Controller controller) const {
  const Layout& layout = home_->layout;
  Result<size_t> hierarchy = layout.find(controller);
  if (layout.unified || !hierarchy) return std::nullopt;
  if (libcgroup::mount_point(kControllerNames[controller]) !=
      layout.hierarchies[*hierarchy].mount) {
    return std::nullopt;
  }
  return path_in(*hierarchy);
}

std::string Branch::path_in(size_t hierarchy) const {
  return (parent_ ? parent_->path_in(hierarchy) : home_->layout.hierarchies[hierarchy].home) + "/" +
         name_;
}

Controllers Branch::needed_by(const Limits& limits) const {
  Controllers needed = Controllers().set(kMemory).set(kPids).set(kCpuacct);
  needed &= home_->layout.controllers();
  // On v1 a ceiling binds only those who join its hierarchy. On v2 it binds all beneath it.
  if (!home_->layout.unified) needed |= controllers_for(ceilings_);
  return needed | controllers_for(limits);
}

Result<> Branch::establish(const Limits& ceilings) {
  Controllers needed = needed_by(ceilings);
  for (Controller controller : kControllers) {
    if (needed[controller]) TRY(offer(controller));
  }
  if (parent_ == nullptr && needed[kMemory]) TRY(set_memory_policy());
  if (needed[kPids]) task_count_ = TRY(open_at(TRY(directory(kPids)), "pids.current", O_RDONLY));

  TRY(move_limits(*home_, std::bind_front(&Branch::write, this), ceilings_, {}, ceilings));
  if (ceilings.memory_bytes) ceilings_.memory_bytes = ceilings.memory_bytes;
  if (ceilings.tasks) ceilings_.tasks = ceilings.tasks;
  if (ceilings.millicpus) ceilings_.millicpus = ceilings.millicpus;
  if (ceilings.cpuset) ceilings_.cpuset = TRY(granted_cpus(*home_, ceilings_, ceilings.cpuset));
  return {};
}

// What is set here, on the daemon's group, holds for every group made in it, at no cost to a job.
Result<> Branch::set_memory_policy() {
  int memory = TRY(directory(kMemory));
  if (home_->layout.unified) {
    home_->counts_swap = TRY(has_file(memory, "memory.swap.max"));
    return home_->counts_swap ? write(kMemory, "memory.swap.max", "0") : Result<>();
  }
  home_->counts_swap = TRY(has_file(memory, "memory.memsw.limit_in_bytes"));
  home_->counts_tcp = TRY(has_file(memory, "memory.kmem.tcp.limit_in_bytes"));
  TRY(write(kMemory, "memory.swappiness", "0"));
  // Under a caller that has turned the OOM killer off, a job at its limit would hang.
  TRY(write(kMemory, "memory.oom_control", "0"));
  // The kernel patches its own code when the first group counts TCP buffers, and again when the
  // last is gone. While this one counts them, no job waits for that.
  if (home_->counts_tcp) TRY(write(kMemory, "memory.kmem.tcp.limit_in_bytes", "-1"));
  return {};
}

Result<> Branch::write(Controller controller, const std::string& file, const std::string& value) {
  int mine = TRY(directory(controller));
  return context(write_file_at(mine, file, value), "cgroup {}", name_);
}

Result<int> Branch::offer(Controller controller) {
  std::scoped_lock lock(mutex_);
  int mine = TRY(directory(controller));
  if (!home_->layout.unified || offered_[controller]) return mine;
  if (parent_ != nullptr) {
    TRY(parent_->offer(controller));
  } else {
    TRY(enable(TRY(home_->open(0)).get(), controller));
  }
  TRY(enable(mine, controller));
  offered_.set(controller);
  return mine;
}

Result<int> Branch::directory(Controller controller) {
  std::scoped_lock lock(mutex_);
  size_t hierarchy = TRY(home_->layout.find(controller));
  Fd& mine = directories_[hierarchy];
  if (mine) return mine.get();
  mine = TRY(parent_ ? make_child_directory(controller) : make_daemon_directory(controller));
  if (!home_->layout.unified && home_->layout.hierarchies[hierarchy].controllers[kCpuset]) {
    if (Result<> filled = inherit_cpuset(mine.get(), "."); !filled) {
      std::ignore = remove(hierarchy);
      mine.reset();
      return Failure(filled.error());
    }
  }
  return mine.get();
}

// Not through libcgroup, which would leave the directory open to all, and so its lock, for a
// moment.
Result<Fd> Branch::make_daemon_directory(Controller controller) const {
  size_t hierarchy = TRY(home_->layout.find(controller));
  Fd parent = TRY(home_->open(hierarchy));
  Result<Fd> made = context(make_and_hold(parent.get(), name_, 0700, LOCK_EX), "{}",
                            home_->layout.hierarchies[hierarchy].home_path());
  if (!made && (made.error().code == EACCES || made.error().code == EROFS)) {
    made.error().message += kDelegationAdvice;
  }
  return made;
}

Result<Fd> Branch::make_child_directory(Controller controller) const {
  int parent = TRY(parent_->offer(controller));
  std::scoped_lock lock(parent_->mutex_);
  // libcgroup would take over a group that is there already.
  if (TRY(has_file(parent, name_.c_str()))) return fail_code(EEXIST, "make cgroup {}", name_);
  std::optional<std::string> path = path_for_libcgroup(controller);
  if (!path || !libcgroup::create(kControllerNames[controller], *path)) {
    TRY(check(mkdirat(parent, name_.c_str(), 0755), "make cgroup {}", name_));
  }
  Result<Fd> opened = open_at(parent, name_, O_RDONLY | O_DIRECTORY);
  if (!opened) unlinkat(parent, name_.c_str(), AT_REMOVEDIR);
  return opened;
}

Result<std::unique_ptr<Group>> Branch::make_group(const std::string& name, const Limits& ceilings) {
  TRY(check_name(name));
  auto group = std::make_unique<Branch>(*this, name);
  TRY(group->establish(ceilings));
  return group;
}

Result<std::unique_ptr<JobGroup>> Branch::make_job_group(const std::string& name,
                                                         const Limits& limits) {
  TRY(check_name(name));
  return make_job_group_in(*this, name, limits);
}

Result<uint64_t> Branch::tasks() const {
  TRY(home_->layout.find(kPids));
  return read_counter(task_count_.get());
}

Lacks Branch::lacks() const {
  auto lack = [this](Controller controller) -> std::optional<std::string> {
    Result<size_t> hierarchy = home_->layout.find(controller);
    if (!hierarchy) return hierarchy.error().message;
    std::string path = home_->layout.hierarchies[*hierarchy].home_path();
    if (access(path.c_str(), W_OK) == 0) return std::nullopt;
    return fail_errno("{}", path).value().message + kDelegationAdvice;
  };
  Lacks lacks{lack(kMemory), lack(kPids), lack(kCpuacct), lack(kCpu), lack(kCpuset)};
  Result<> swap = check_swap(*home_);
  if (!lacks.memory && !swap) lacks.memory = swap.error().message;
  return lacks;
}

Result<std::unique_ptr<Group>> claim_group() {
  std::string name = TRY(new_daemon_name());
  std::unique_ptr<Home> home = TRY(find_home());
  // Each hierarchy by itself: Broods that share a cgroup in one may be apart in another.
  for (size_t hierarchy = 0; hierarchy < home->layout.hierarchies.size(); ++hierarchy) {
    if (Result<Fd> directory = home->open(hierarchy)) sweep(directory->get());
  }
  Limits ceilings = home->left_behind;
  auto group = std::make_unique<Branch>(std::move(home), name);
  TRY(insist_on(ceilings, group->establish(ceilings)));
  return group;
}

}  // namespace brood::cgroups

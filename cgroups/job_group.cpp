#include "cgroups/job_group.h"

#include <sys/eventfd.h>
#include <sys/stat.h>

#include <algorithm>

#include "base/files.h"
#include "base/log.h"
#include "cgroups/directories.h"
#include "cgroups/settings.h"

namespace brood::cgroups {
namespace {

// Where each version keeps what both have.
struct Dialect {
  const char* entrance;
  const char* memory_peak;
  const char* memory_events;
  const char* cpu_time;
  const char* cpu_time_key;
  std::chrono::nanoseconds cpu_time_unit;
};
// Through `tasks` a thread moves itself without the global lock, which takes milliseconds after
// idle.
constexpr Dialect kV1 = {
    "tasks", "memory.max_usage_in_bytes", "memory.oom_control", "cpuacct.usage",
    "",      std::chrono::nanoseconds(1)};
constexpr Dialect kV2 = {"cgroup.procs", "memory.peak", "memory.events",
                         "cpu.stat",     "usage_usec ", std::chrono::microseconds(1)};

class Job final : public JobGroup {
 public:
  Job(Branch& parent, std::string name) : parent_(parent), name_(std::move(name)) {
    parents_.fill(-1);
  }

  ~Job() override {
    for (int parent : parents_) {
      if (parent < 0) continue;
      if (Result<> gone = remove_tree(parent, name_); !gone) log("{}", gone.error().message);
    }
  }

  Result<> establish(const Limits& limits) {
    Controllers needed = parent_.needed_by(limits);
    for (Controller controller : kControllers) {
      if (needed[controller]) TRY(make_directory(controller));
    }
    if (needed[kMemory]) TRY(prepare_memory(limits));
    if (needed[kPids]) task_count_ = TRY(open(kPids, "pids.current", O_RDONLY));
    if (needed[kCpuacct]) cpu_time_ = TRY(open(kCpuacct, dialect().cpu_time, O_RDONLY));
    return set_limits(limits);
  }

  Result<std::vector<Fd>> open_entrances() const override {
    std::vector<Fd> entrances;
    for (int parent : parents_) {
      if (parent < 0) continue;
      entrances.push_back(TRY(open_at(parent, name_ + "/" + dialect().entrance, O_WRONLY)));
    }
    return entrances;
  }

  std::vector<JobPlace> places() const override {
    std::vector<JobPlace> all;
    for (size_t i = 0; i < layout().hierarchies.size(); ++i) {
      const Hierarchy& hierarchy = layout().hierarchies[i];
      all.push_back({layout().unified ? "" : hierarchy.first_controller(), hierarchy.mount});
      if (parents_[i] >= 0) all.back().folder = hierarchy.mount + parent_.path_in(i) + "/" + name_;
    }
    return all;
  }

  Result<bool> change_limits(const Limits& limits) override {
    if (half_changed_) return false;
    if (limits == limits_) return true;
    Controllers added = controllers_for(limits) & ~controllers_for(limits_);
    for (Controller controller : kControllers) {
      if (!added[controller]) continue;
      if (parents_[TRY(layout().find(controller))] < 0) return false;
      TRY(parent_.offer(controller));
    }
    // v2 would meet a lower limit by killing, and a verdict must not show a peak above its limit.
    if (limits.memory_bytes && limits.memory_bytes != limits_.memory_bytes &&
        TRY(memory_peak()) > *limits.memory_bytes) {
      return false;
    }
    Result<> set = set_limits(limits);
    half_changed_ = !set;
    if (!set && set.error().code == EBUSY) return false;
    return set.map([] { return true; });
  }

  Result<Usage> usage() const override {
    Usage usage{.peak_is_sampled = peak_is_sampled_ || !memory_,
                .counts_cpu = static_cast<bool>(cpu_time_),
                .counts_tasks = static_cast<bool>(task_count_)};
    if (cpu_time_) {
      usage.cpu =
          dialect().cpu_time_unit * TRY(read_counter(cpu_time_.get(), dialect().cpu_time_key));
    }
    if (memory_) {
      usage.memory_peak_bytes = TRY(memory_peak());
      usage.oom_kills = TRY(read_counter(memory_events_.get(), "oom_kill "));
    }
    if (task_count_) usage.tasks = TRY(read_counter(task_count_.get()));
    return usage;
  }

  Result<Fd> watch_memory() const override {
    if (layout().unified) return open(kMemory, kV2.memory_events, O_RDONLY);
    Fd event = TRY(own(eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK), "make an eventfd"));
    TRY(write(kMemory, "cgroup.event_control",
              fmt::format("{} {}", event.get(), memory_events_.get())));
    return event;
  }

 private:
  const Layout& layout() const { return parent_.home().layout; }
  const Dialect& dialect() const { return layout().unified ? kV2 : kV1; }

  Result<Fd> open(Controller controller, const char* file, int flags) const {
    return open_at(parents_[TRY(layout().find(controller))], name_ + "/" + file, flags);
  }

  Result<> write(Controller controller, const std::string& file, const std::string& value) const {
    return write_file_at(parents_[TRY(layout().find(controller))], name_ + "/" + file, value);
  }

  Result<> make_directory(Controller controller) {
    size_t hierarchy = TRY(layout().find(controller));
    int parent = TRY(parent_.offer(controller));
    if (parents_[hierarchy] >= 0) return {};
    TRY(check(mkdirat(parent, name_.c_str(), 0755), "make cgroup {}", name_));
    parents_[hierarchy] = parent;
    if (layout().unified || !layout().hierarchies[hierarchy].controllers[kCpuset]) return {};
    return inherit_cpuset(parent, name_);
  }

  Result<> prepare_memory(const Limits& limits) {
    memory_events_ = TRY(open(kMemory, dialect().memory_events, O_RDONLY));
    Result<Fd> peak = open(kMemory, dialect().memory_peak, O_RDONLY);
    peak_is_sampled_ = layout().unified && !peak && peak.error().code == ENOENT;
    memory_ = TRY(peak_is_sampled_ ? open(kMemory, "memory.current", O_RDONLY) : std::move(peak));

    if (layout().unified) return write(kMemory, "memory.oom.group", "1");
    // On v1 a ceiling counts the TCP buffers only of those groups that have had a limit written.
    if (parent_.home().counts_tcp && parent_.ceilings().memory_bytes && !limits.memory_bytes) {
      return write(kMemory, "memory.kmem.tcp.limit_in_bytes", "-1");
    }
    return {};
  }

  Result<> set_limits(const Limits& limits) {
    TRY(move_limits(parent_.home(), std::bind_front(&Job::write, this), parent_.ceilings(), limits_,
                    limits));
    limits_ = limits;
    return {};
  }

  Result<uint64_t> memory_peak() const {
    uint64_t now = TRY(read_counter(memory_.get()));
    return most_memory_ = std::max(most_memory_, now);
  }

  Branch& parent_;
  std::string name_;
  Limits limits_;
  bool half_changed_ = false;  // a write failed, so limits_ may not be what the kernel has
  // By hierarchy: the parent's directory, which it keeps open, or -1 where this group has none.
  std::array<int, kControllers.size()> parents_{};

  Fd memory_;
  Fd memory_events_;
  Fd cpu_time_;
  Fd task_count_;
  bool peak_is_sampled_ = false;
  mutable uint64_t most_memory_ = 0;
};

}  // namespace

Result<std::unique_ptr<JobGroup>> make_job_group_in(Branch& parent, const std::string& name,
                                                    const Limits& limits) {
  auto job = std::make_unique<Job>(parent, name);
  TRY(job->establish(limits));
  return job;
}

}  // namespace brood::cgroups

// Groups for a host that lacks some controllers, or gives Brood no cgroup at all.

#include <sys/eventfd.h>

#include "cgroups/cgroups.h"

namespace brood::cgroups {
namespace {

Limits without(const Lacks& lacks, Limits limits) {
  if (lacks.memory) limits.memory_bytes.reset();
  if (lacks.tasks) limits.tasks.reset();
  if (lacks.cpu_share) limits.millicpus.reset();
  if (lacks.cpuset) limits.cpuset.reset();
  return limits;
}

// In both classes, `real_` is null where there is no cgroup.
class PartialJob final : public JobGroup {
 public:
  PartialJob(std::unique_ptr<JobGroup> real, const Lacks& lacks)
      : real_(std::move(real)), lacks_(lacks) {}

  Result<std::vector<Fd>> open_entrances() const override {
    return real_ ? real_->open_entrances() : std::vector<Fd>();
  }

  std::vector<JobPlace> places() const override {
    return real_ ? real_->places() : std::vector<JobPlace>();
  }

  Result<bool> change_limits(const Limits& limits) override {
    return real_ ? real_->change_limits(without(lacks_, limits)) : true;
  }

  Result<Usage> usage() const override {
    if (real_) return real_->usage();
    return Usage{.peak_is_sampled = true, .counts_cpu = false, .counts_tasks = false};
  }

  Result<Fd> watch_memory() const override {
    if (real_ && !lacks_.memory) return real_->watch_memory();
    return own(eventfd(0, EFD_CLOEXEC), "make an eventfd");  // which never fires
  }

 private:
  std::unique_ptr<JobGroup> real_;
  const Lacks& lacks_;
};

class PartialGroup final : public Group {
 public:
  PartialGroup(std::unique_ptr<Group> real, Lacks lacks)
      : real_(std::move(real)), lacks_(std::move(lacks)) {}

  Result<std::unique_ptr<Group>> make_group(const std::string& name,
                                            const Limits& ceilings) override {
    std::unique_ptr<Group> made;
    if (real_) made = TRY(real_->make_group(name, without(lacks_, ceilings)));
    return std::make_unique<PartialGroup>(std::move(made), lacks_);
  }

  Result<std::unique_ptr<JobGroup>> make_job_group(const std::string& name,
                                                   const Limits& limits) override {
    std::unique_ptr<JobGroup> made;
    if (real_) made = TRY(real_->make_job_group(name, without(lacks_, limits)));
    return std::make_unique<PartialJob>(std::move(made), lacks_);
  }

  Result<uint64_t> tasks() const override { return lacks_.tasks ? 0 : real_->tasks(); }
  Lacks lacks() const override { return lacks_; }

 private:
  std::unique_ptr<Group> real_;
  Lacks lacks_;
};

}  // namespace

std::unique_ptr<Group> make_do_with(std::unique_ptr<Group> group, const Lacks& lacks) {
  if (lacks == Lacks{}) return group;
  return std::make_unique<PartialGroup>(std::move(group), lacks);
}

}  // namespace brood::cgroups

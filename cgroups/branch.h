// The one implementation of Group: a directory in each hierarchy that it has needed so far.
#pragma once

#include <mutex>

#include "cgroups/cgroups.h"
#include "cgroups/home.h"

namespace brood::cgroups {

class Branch final : public Group {
 public:
  // The daemon's group, which owns the home.
  Branch(std::unique_ptr<Home> home, std::string name);
  Branch(Branch& parent, std::string name);
  ~Branch() override;

  // Makes the directories that every job needs, and those that enforce `ceilings`.
  Result<> establish(const Limits& ceilings);

  Result<std::unique_ptr<Group>> make_group(const std::string& name,
                                            const Limits& ceilings) override;
  Result<std::unique_ptr<JobGroup>> make_job_group(const std::string& name,
                                                   const Limits& limits) override;
  Result<uint64_t> tasks() const override;
  Lacks lacks() const override;

  const Home& home() const { return *home_; }
  // For each resource, the nearest ceiling of this group and those above it.
  const Limits& ceilings() const { return ceilings_; }
  // The controllers whose files a child with `limits` must have.
  Controllers needed_by(const Limits& limits) const;
  // Readies this group for children that use `controller`, and returns its directory there.
  Result<int> offer(Controller controller);
  // From the hierarchy's mount point.
  std::string path_in(size_t hierarchy) const;

 private:
  Result<int> directory(Controller controller);
  Result<Fd> make_daemon_directory(Controller controller) const;
  Result<Fd> make_child_directory(Controller controller) const;
  Result<> write(Controller controller, const std::string& file, const std::string& value);
  Result<> set_memory_policy();
  Result<> remove(size_t hierarchy);
  // Empty where libcgroup cannot be used.
  std::optional<std::string> path_for_libcgroup(Controller controller) const;

  std::shared_ptr<Home> home_;
  Branch* parent_ = nullptr;
  std::string name_;
  Limits ceilings_;
  Fd task_count_;

  std::recursive_mutex mutex_;                       // taken before the parent's
  std::array<Fd, kControllers.size()> directories_;  // by hierarchy
  Controllers offered_;
};

}  // namespace brood::cgroups

// systemd removes a unit that is empty, and stops one by signalling the processes in it. An anchor
// is an idle process that stands for Brood in a unit that Brood itself is not in. It keeps that
// unit alive, and ends with Brood. If it is ended first, Brood gets SIGTERM.
#pragma once

#include <memory>
#include <string>

#include "base/fd.h"
#include "cgroups/systemd.h"

namespace brood::cgroups {

// Making one forks, so do it before any thread starts.
class Anchor {
 public:
  static Result<std::unique_ptr<Anchor>> in_present_unit();
  static Result<std::unique_ptr<Anchor>> in_new_scope(const systemd::Scope& scope);

  Anchor(Fd line, std::string cgroup) : line_(std::move(line)), cgroup_(std::move(cgroup)) {}
  ~Anchor();

  // From the mount point.
  const std::string& cgroup() const { return cgroup_; }

 private:
  Fd line_;  // a socket, whose far end only the anchor holds
  std::string cgroup_;
};

}  // namespace brood::cgroups

#include "cgroups/leaf.h"

#include <sys/file.h>

#include <chrono>
#include <thread>

#include "base/files.h"
#include "base/log.h"
#include "base/text.h"
#include "cgroups/directories.h"

namespace brood::cgroups {
namespace {

// Moves processes until `finish` stops saying EBUSY: they may fork, or be exiting, meanwhile.
template <class Finish>
Result<> move_processes(int from, int to, Finish finish) {
  for (int attempt = 0; attempt < 100; ++attempt) {
    for (pid_t pid : TRY(processes_in(from))) {
      if (pid == 0) return fail("it holds a process of another pid namespace");
      Result<> moved = write_file_at(to, "cgroup.procs", fmt::format("{}", pid));
      if (!moved && moved.error().code != ESRCH) return context(moved, "move process {}", pid);
    }
    if (TRY(processes_in(from)).empty()) {
      if (Result<> done = finish(); done || done.error().code != EBUSY) return done;
    }
    std::this_thread::sleep_for(std::chrono::milliseconds(attempt));
  }
  return fail_code(EBUSY, "move its processes");
}

}  // namespace

Result<std::unique_ptr<Leaf>> Leaf::enter(const std::string& home) {
  Fd directory = TRY(open_file(home, O_RDONLY | O_DIRECTORY));
  // Others may read its files, as runtimes do to size themselves, but may not lock it.
  Fd held = TRY(make_and_hold(directory.get(), kLeafName, 0711, LOCK_SH));
  auto leaf = std::make_unique<Leaf>(std::move(directory), std::move(held));
  TRY(leaf->gather());
  return leaf;
}

Leaf::~Leaf() {
  if (!restore_ || flock(leaf_.get(), LOCK_EX | LOCK_NB) < 0) return;
  if (Result<> restored = restore(); !restored) {
    log("remove cgroup {}: {}", kLeafName, restored.error().message);
  }
}

Result<> Leaf::gather() {
  return move_processes(home_.get(), leaf_.get(), [this]() -> Result<> {
    // From here on the kernel keeps processes out. A missing controller is reported when needed.
    Result<> enabled = write_file_at(home_.get(), "cgroup.subtree_control", "+memory");
    return !enabled && enabled.error().code == ENOENT ? Result<>() : enabled;
  });
}

// Until this is done nothing can join the cgroup, which `docker exec` and a restart need to.
Result<> Leaf::restore() {
  sweep(home_.get());
  // Another child is not Brood's, and may have come to rely on the controllers.
  if (TRY(child_groups(home_.get())).size() > 1) return {};
  std::string enabled = TRY(read_file_at(home_.get(), "cgroup.subtree_control"));
  for (std::string_view name : split(trim(enabled), ' ')) {
    if (name.empty()) continue;
    TRY(write_file_at(home_.get(), "cgroup.subtree_control", fmt::format("-{}", name)));
  }
  return move_processes(leaf_.get(), home_.get(), [this]() -> Result<> {
    TRY(check(unlinkat(home_.get(), kLeafName, AT_REMOVEDIR), "remove it"));
    return {};
  });
}

}  // namespace brood::cgroups

// The sandbox that an owned zygote lives in, and in which the sandboxes of its jobs nest.
//
// It is built as a job's is, and a trusted zygote forks into it: the parent, or else `exec`. That
// fork takes a job's steps, with two differences. It enters a user namespace in which only the
// owner's ids exist, and keeps two capabilities there. And its filter lets it join namespaces.
//
//   a spare ─▶ a cgroup under its owner's ─▶ a user namespace ─▶ launch ─▶ the zygote's channel
//
// It lasts as long as the zygote or any of its jobs does. Its keeper is their parent.
#pragma once

#include <deque>
#include <functional>
#include <map>

#include "shim/daemon/plan/launch_plan.h"
#include "shim/daemon/pool/pool.h"
#include "shim/daemon/pool/scrutiny.h"

namespace brood::pool {

// The tenant whose code an owned zygote runs.
struct Owner {
  plan::Account account;
  int files = -1;                          // its storage
  std::shared_ptr<cgroups::Group> cgroup;  // null if it has no ceilings
  std::shared_ptr<void> hold;              // keeps those open
};

class Enclosure final : SandboxHandle::Delegate, public std::enable_shared_from_this<Enclosure> {
 public:
  using OnExit = std::function<void(std::optional<events::Exit>)>;

  struct Observer {
    std::function<void(Fd channel)> on_launched;
    // Once, and never from within a call. With no cause, the zygote's process has exited.
    std::function<void(const std::string& cause, std::optional<events::Exit>)> on_ended;
  };

  // On what a zygote can hoard, of its spares and of jobs that have ended.
  struct Bounds {
    size_t sandboxes = 0;
    std::optional<uint64_t> memory;  // of the zygote and its jobs, where its owner has no ceiling
  };

  Enclosure(Core& core, Owner owner, Observer observer)
      : core_(core), owner_(std::move(owner)), observer_(std::move(observer)) {}
  Enclosure(const Enclosure&) = delete;
  Enclosure& operator=(const Enclosure&) = delete;
  ~Enclosure() = default;

  // `launch` lacks only the user namespace.
  void build(Pool& host, const SharedBlueprint& blueprint, sandbox::Launch launch, Bounds bounds);
  // The process that preloaded says that this is its successor, and waits to be killed.
  Result<> follow(Fd successor);
  // Kills the zygote, and tells the observer nothing more. Jobs run on.
  void dismiss();
  // Kills everything inside, jobs too, since the zygote has done what no honest one does.
  void condemn(const std::string& cause);
  // A keeper that is killed cannot exit while the zygote holds on to a dead process of its sandbox.
  // The enclosure is condemned if this one, a pidfd, stays for long.
  void await_death(int keeper);

  // For a child of the keeper's, by its pid in here.
  [[nodiscard]] events::Subscription watch(pid_t pid, OnExit on_exit);

  const Owner& owner() const { return owner_; }
  pid_t zygote_pid() const { return zygote_pid_; }
  bool ran_out_of_memory() const;
  int keeper() const { return sandbox_->keeper(); }
  const sandbox::Namespace& users() const { return users_; }
  Confinement confinement(const std::vector<sandbox::Namespace>& namespaces) const;

 private:
  void wait_for_spare(Pool& host, const SharedBlueprint& blueprint);
  void make_cgroup();
  Result<> make_user_namespace();
  Result<> launch(int process_folder);
  void look_at_dying();
  void end(const std::string& cause, std::optional<events::Exit> exit = {});

  void on_ready(SandboxHandle& sandbox) override;
  void on_failure(SandboxHandle& sandbox, const std::string& cause) override;
  void on_exit(SandboxHandle& sandbox, std::optional<events::Exit> exit) override;
  void on_reaped(const message::Exited& exited) override;

  Core& core_;
  Owner owner_;
  Observer observer_;
  sandbox::Launch launch_;
  Bounds bounds_;

  events::Subscription waiting_;
  std::unique_ptr<SandboxHandle> sandbox_;
  pid_t keeper_pid_ = 0;
  uint64_t filters_ = 0;  // that the zygote starts with
  host::GuestUid creator_;
  KeeperLink creator_link_;
  sandbox::Namespace pids_;
  sandbox::Namespace users_;

  pid_t zygote_pid_ = 0;
  Fd successor_;
  std::map<pid_t, std::pair<uint64_t, OnExit>> watched_;
  uint64_t serial_ = 0;
  events::Subscription successor_watch_;
  std::deque<std::pair<Fd, events::Clock::time_point>> dying_;
  events::Subscription death_timer_;
  events::Subscription ending_;
  events::Subscription collapsing_;
};

}  // namespace brood::pool

// The sandbox of an owned zygote's job. All that needs privilege is done from outside.
//
//   cgroup ─▶ keeper: namespaces, root, storage ─▶ zygote: fork ─▶ spare: join, drop capabilities
//          ─▶ keeper: put it in the cgroup ─▶ daemon: check it ─▶ parked ─▶ launch
#pragma once

#include "shim/daemon/pool/enclosure.h"

namespace brood::pool {

class NestedSandbox final : public SandboxHandle {
 public:
  // The zygote has `patience` to bring the spare to parking.
  NestedSandbox(Setup setup, std::shared_ptr<Enclosure> enclosure, Duration patience)
      : SandboxHandle(std::move(setup)), enclosure_(std::move(enclosure)), patience_(patience) {}
  ~NestedSandbox() override;

  Result<> build(bool expects_move) override;
  bool needs_tenancy() const override { return false; }
  Result<> launch(sandbox::Launch plan) override;
  void kill_inside() override;

 private:
  Result<> start_keeper(JobCgroup cgroup);
  void on_keeper(message::FromKeeper news) override;
  Result<> request_fork() override;
  void on_spare_closed();
  void on_prepared(message::Done done) override;
  Result<> admit();
  Result<> inspect();

  std::shared_ptr<Enclosure> enclosure_;
  Duration patience_;
  std::vector<sandbox::Namespace> namespaces_;  // that of pids first; until the spare has parked
  events::Subscription deadline_;
};

}  // namespace brood::pool

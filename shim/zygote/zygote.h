// The zygote behind the C interface. It runs under its own uid, with every capability permitted but
// none effective, except for the moment in which it changes pid namespace.
#pragma once

#include <brood/zygote.h>

#include <string>
#include <vector>

#include "shim/sandbox/messages.h"
#include "shim/zygote/cleanliness.h"
#include "shim/zygote/preloads.h"

namespace brood::zygote {

class Zygote {
 public:
  // Takes the channel that the launcher left, and lowers the capabilities.
  static Result<Zygote*> attach(int channel, Preloads& preloads);

  void preloading(size_t entry);
  void skip(size_t entry, const std::string& cause) const;
  Result<> share(const std::string& path);

  // Returns only in a job or service, or with null in a child zygote, which has yet to preload.
  const brood_job* serve(const brood_zygote_hooks& hooks);
  [[noreturn]] void fail(const std::string& cause) const;

  // Fork handlers. They are registered early, so they run closest to the fork itself.
  void on_forking();
  void on_forked();

 private:
  Zygote(Fd channel, Preloads& preloads) : daemon_(std::move(channel)), preloads_(preloads) {}

  Result<> take_welcome();
  Result<const brood_job*> fork_on_demand(const brood_zygote_hooks& hooks);
  Result<> make_readable(const std::string& path);
  Result<> enter_pid_namespace(int handle) const;
  // Returns 0 in the child.
  Result<pid_t> fork_into(int pid_namespace, const brood_zygote_hooks& hooks);
  Result<> become_child_zygote(message::ForkZygote order);
  Result<> announce(message::Fork order, const Result<pid_t>& spare) const;
  Result<> announce(message::ForkZygote order, const Result<pid_t>& child) const;
  Result<> report_exits(int signals) const;
  Result<bool> report_exit(pid_t which) const;

  Channel<message::ToZygote, message::FromZygote> daemon_;
  message::Welcome welcome_;
  Preloads& preloads_;
  std::vector<std::string> shared_paths_;
  Capabilities effective_;  // while the zygote's own code runs
  Fd own_pid_namespace_;

  Cleanliness cleanliness_;
  bool forking_ = false;
  bool forked_alone_ = false;
  std::optional<message::Unclean> unclean_;
};

}  // namespace brood::zygote

// The zygote behind the C interface. It runs under its own uid, with every capability permitted but
// none effective, except for the moment in which it changes pid namespace.
//
// An owned zygote runs the same code, but inside a sandbox, and nothing relies on its doing so.
#pragma once

#include <brood/zygote.h>

#include <string>
#include <vector>

#include "shim/sandbox/messages.h"
#include "shim/sandbox/specialize.h"
#include "shim/zygote/bequest.h"
#include "shim/zygote/cleanliness.h"
#include "shim/zygote/forker.h"
#include "shim/zygote/preloads.h"

namespace brood::zygote {

class Zygote final : Forker::Delegate {
 public:
  // Takes the channel that the launcher left, and lowers the capabilities.
  static Result<Zygote*> attach(int channel, Preloads& preloads);

  void preloading(size_t entry);
  void skip(size_t entry, const std::string& cause) const;
  void warn(const message::Warning& warning) const override;
  Result<> share(const std::string& path);
  Cleanliness& cleanliness() { return cleanliness_; }
  // Null until it serves.
  Forker* forker() { return forker_; }

  // Returns only in a job or service, or with null in a child zygote, which has yet to preload.
  const brood_job* serve(const brood_zygote_hooks& hooks);
  [[noreturn]] void fail(const std::string& cause) const;

 private:
  Zygote(Fd channel, Preloads& preloads) : daemon_(std::move(channel)), preloads_(preloads) {}

  Result<> take_welcome();
  Result<> make_readable(const std::string& path);
  Result<> lower_capabilities() const;
  Result<> enter_pid_namespace(int handle) const override;
  [[noreturn]] void refuse(const message::Unclean& unclean) const override;

  Result<const brood_job*> fork_on_demand(const brood_zygote_hooks& hooks);
  Result<> finish_preloading(const brood_zygote_hooks& hooks);
  Result<const brood_job*> serve_through_successor(const brood_zygote_hooks& hooks);
  // Returns in a child, with the order that it was forked for.
  Result<message::ToZygote> take_orders();
  // Returns null in a child zygote.
  Result<const brood_job*> carry_out(message::ToZygote order);
  Result<> become_child_zygote(message::ForkZygote order);
  Result<> become_owned_child();
  void forget_preloading();

  Result<> announce(message::Fork order, const Result<pid_t>& spare) const;
  Result<> announce(message::ForkZygote order, const Result<pid_t>& child) const;

  Channel<message::ToZygote, message::FromZygote> daemon_;
  message::Welcome welcome_;
  Preloads& preloads_;
  Capabilities effective_;  // while the zygote's own code runs
  Fd own_pid_namespace_;
  Fd parent_zygote_;  // a pidfd
  Fd exits_;          // a signalfd

  Cleanliness cleanliness_;
  Bequest bequest_;
  message::Preloaded preloaded_;
  bool has_left_threads_ = false;  // it, or a zygote that it is a fork of
  brood_job payload_{};

  // A job destroys none of this, and closes descriptors behind the backs of their owners.
  Forker* forker_ = nullptr;
  sandbox::Specialization* job_ = nullptr;
};

}  // namespace brood::zygote

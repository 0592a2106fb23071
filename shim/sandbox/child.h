// The birth of a process in a container, and what it and its parent say until it executes. Unlike a
// spare, it is forked by the one who sets it up, and builds its own root.
#pragma once

#include <functional>

#include "base/channel.h"
#include "shim/sandbox/plan.h"

namespace brood::sandbox {

enum class Errand : uint8_t;

namespace setup {

// The answer to each message that waits. Only the first has members.
struct Proceed {
  std::vector<PidFile> cgroups;
  WIRE_MEMBERS(cgroups)
};
// The answer to a Request.
struct Outcome {
  Fd file;
  std::string why;  // it failed, unless this is empty
  int code = 0;
  WIRE_MEMBERS(file, why, code)
};

struct Born {
  pid_t pid = 0;
};
struct Request {
  Errand errand{};
  size_t number = 0;  // of the entry that it is about
  Fd file;
  WIRE_MEMBERS(errand, number, file)
};
// Waits: it is time for the hooks that run outside.
struct Mounted {
  WIRE_MEMBERS()
};
struct Terminal {
  Fd master;
  WIRE_MEMBERS(master)
};
// Waits: all that is left is to load the filter and execute.
struct Ready {
  WIRE_MEMBERS()
};
struct Listener {
  Fd seccomp;
  WIRE_MEMBERS(seccomp)
};
struct Failed {
  std::string why;
  WIRE_MEMBERS(why)
};

using ToChild = std::variant<Proceed, Outcome>;
// New ones go last: a container that an earlier release created may be started by this one.
using FromChild = std::variant<Born, Mounted, Terminal, Ready, Listener, Failed, Request>;

}  // namespace setup

using ChildChannel = Channel<setup::FromChild, setup::ToChild>;
using ParentChannel = Channel<setup::ToChild, setup::FromChild>;

struct Birth {
  // If set, runs in a go-between that then forks the child, to enter the namespaces that the child
  // must start in. The go-between itself is in no container's pid namespace.
  std::function<Result<>()> approach;
  int namespaces = 0;  // new ones: CLONE_NEWUSER and CLONE_NEWPID
  int cgroup = -1;     // a directory of cgroup v2 to start in, where that can be done
  std::vector<int> kept_fds;
  // The child. It says nothing before the first Proceed, and returns only if it fails.
  std::function<Result<>(ParentChannel&)> life;
};

// The parent's handle on its child. Destroying it kills the child, unless that was let go.
class Child {
 public:
  static Result<Child> start(const Birth& birth);
  Child(Child&& other) noexcept;
  ~Child();

  pid_t pid() const { return pid_; }
  bool started_in_cgroup() const { return started_in_cgroup_; }
  const ChildChannel& channel() const { return channel_; }

  Result<> proceed(setup::Proceed message = {});

  // Answers each Request that comes while another message is expected.
  using Server = std::function<Result<Fd>(const setup::Request&)>;
  void serve_with(Server server) { server_ = std::move(server); }

  template <class M>
  Result<M> expect() {
    return message_as<M>(TRY(receive()));
  }

  void let_go() { state_ = State::kLetGo; }
  // Returns its exit code as a shell would.
  Result<int> wait();

 private:
  enum class State : uint8_t { kUnborn, kOwned, kLetGo, kReaped };

  Child() = default;
  Result<setup::FromChild> receive();

  pid_t pid_ = 0;
  State state_ = State::kUnborn;
  bool started_in_cgroup_ = false;
  ChildChannel channel_;
  Server server_;
};

// Whether a child of a go-between is undumpable from its first moment.
bool can_be_born_hidden(int new_namespaces);

}  // namespace brood::sandbox

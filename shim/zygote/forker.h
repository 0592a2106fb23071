// Forks a zygote, whatever threads its libraries keep.
//
// A fork has one thread, and inherits every lock that the others held. So a zygote that is alone
// after its fork handlers simply calls fork() for each child. One that is not forks only once, at a
// moment when its other threads all sleep, and exits. That fork is its successor. It stays inside
// fork(), before any preloaded library's handler has run, and copies itself for each child. A child
// then returns from fork() as if the first process had just made it.
//
// That also holds back handlers that start threads, open files or set variables, none of which a
// spare could keep. Such a child returns only once it is confined.
#pragma once

#include <brood/zygote.h>

#include <functional>
#include <optional>

#include "shim/zygote/cleanliness.h"
#include "shim/zygote/open_files.h"

namespace brood::zygote {

inline void call(void (*hook)(void*), const brood_zygote_hooks& hooks) {
  if (hook != nullptr) hook(hooks.context);
}

// A sibling has the zygote's parent for its own, which then gets its wait status. Only a successor
// can make one.
enum class Kinship : uint8_t { kChild, kSibling };

class Forker {
 public:
  // What the zygote does for it.
  class Delegate {
   public:
    // Chooses the pid namespace of the next child, with -1 the zygote's own.
    virtual Result<> enter_pid_namespace(int handle) const = 0;
    virtual void warn(const message::Warning& warning) const = 0;
    [[noreturn]] virtual void refuse(const message::Unclean& unclean) const = 0;

   protected:
    ~Delegate() = default;
  };

  Forker(const Delegate& delegate, Cleanliness& cleanliness, const brood_zygote_hooks& hooks)
      : delegate_(delegate), cleanliness_(cleanliness), hooks_(hooks) {}

  // Forks once for a trial, and refuses threads that jobs might miss, unless `leaves_threads`.
  Result<> try_out(bool leaves_threads);
  bool leaves_threads_behind() const { return !left_behind_.empty(); }
  bool needs_successor() const { return leaves_threads_behind() || holds_handlers_back(); }
  bool holds_handlers_back() const { return trial_.does_what_spares_undo; }
  // The descriptors that the fork handlers do not see to themselves.
  const std::vector<int>& untended_descriptors() const { return trial_.untended_descriptors; }

  // Returns the successor's pid. The successor calls `serve` once this process has gone, and when
  // that returns, in a child, the handlers run and this returns 0.
  Result<pid_t> fork_successor(std::function<void()> serve);

  // Returns 0 in the child. The parent calls after_fork() when it has announced the child.
  Result<pid_t> fork_into(int pid_namespace, Kinship kinship);
  void after_fork() const;

  // Fork handlers. They are registered early, so they run closest to the fork itself.
  void on_forking();
  void on_forked();
  void on_forked_child();

 private:
  enum class Purpose : uint8_t { kNone, kTrial, kSuccessor, kChild };

  // What the fork handlers did in a child.
  struct Trial {
    std::vector<uintptr_t> thread_starts;
    std::vector<int> untended_descriptors;
    bool does_what_spares_undo = false;
    WIRE_MEMBERS(thread_starts, untended_descriptors, does_what_spares_undo)
  };

  Result<pid_t> fork_with_handlers(Purpose purpose, int pid_namespace = -1);
  Result<> fork_trial();
  Trial look_at_trial() const;
  void judge_threads(bool leaves_threads);
  std::vector<Thread> look_at_left_behind() const;
  void check_successor();
  bool survey_shared_memory();
  void copy_shared_memory() const;
  void leave_pid_namespace() const;

  const Delegate& delegate_;
  Cleanliness& cleanliness_;
  const brood_zygote_hooks& hooks_;
  SharedMemory shared_memory_;

  Purpose purpose_ = Purpose::kNone;  // of the fork that is under way
  bool was_alone_ = false;            // as it began
  std::vector<Thread> outlasting_;    // the threads that its handlers did not stop
  std::optional<message::Unclean> unclean_;

  std::vector<Thread> left_behind_;
  // In the trial's child, as its handlers found them.
  std::vector<OpenFile> old_files_;
  std::vector<std::string> old_variables_;
  Trial trial_;
  Fd predecessor_;
  std::function<void()> serve_;
  bool is_successor_ = false;
};

}  // namespace brood::zygote

#include "shim/zygote/forker.h"

#include <linux/futex.h>
#include <poll.h>
#include <sched.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <sys/wait.h>

#include <algorithm>
#include <csignal>
#include <cstdio>

#include "base/log.h"
#include "base/process.h"
#include "shim/zygote/known_libraries.h"

namespace brood::zygote {
namespace {

constexpr int kTrialMs = 10'000;
constexpr int kExitingMs = 500;  // for a thread that is on its way out
constexpr int kQuietMs = 10;     // twice as long as a Python thread sleeps when it wants to run
constexpr int kMostQuietChecks = 500;
constexpr int kMostTries = 40;

void sleep_ms(int count) { usleep(count * 1000); }

bool wait_until_readable(int fd, int timeout_ms) {
  pollfd watched{fd, POLLIN, 0};
  return TEMP_FAILURE_RETRY(poll(&watched, 1, timeout_ms)) > 0;
}

void end_child(pid_t pid) {
  kill(pid, SIGKILL);
  TEMP_FAILURE_RETRY(waitpid(pid, nullptr, 0));
}

// _Fork(), with CLONE_PARENT. As there, the kernel renews libc's record of the thread's id.
Result<pid_t> fork_sibling() {
  pid_t* thread_id = nullptr;
  TRY(check(prctl(PR_GET_TID_ADDRESS, &thread_id),
            "an owned zygote needs a kernel with CONFIG_CHECKPOINT_RESTORE"));
  robust_list_head* held_mutexes = nullptr;
  size_t size = 0;
  TRY(check(syscall(SYS_get_robust_list, 0, &held_mutexes, &size), "find the robust mutexes"));

  constexpr int kFlags = CLONE_PARENT | CLONE_CHILD_SETTID | CLONE_CHILD_CLEARTID | SIGCHLD;
  // Architectures differ on which of the last two arguments is the address, and ignore the other.
  long pid = TRY(check(syscall(SYS_clone, kFlags, 0, 0, thread_id, thread_id), "fork the zygote"));
  if (pid == 0 && held_mutexes != nullptr) {
    held_mutexes->list.next = &held_mutexes->list;
    syscall(SYS_set_robust_list, held_mutexes, size);
  }
  return static_cast<pid_t>(pid);
}

bool has_thread(const std::vector<Thread>& threads, const Thread& wanted) {
  return std::ranges::count(threads, wanted.id, &Thread::id) != 0;
}

// The first of `now` that is awake, or that has run since `before` if that matters. Or null.
const Thread* find_awake(const std::vector<Thread>& before, const std::vector<Thread>& now,
                         bool must_have_slept) {
  auto awake = std::ranges::find_if(now, [&](const Thread& thread) {
    return !thread.sleeps || (must_have_slept && std::ranges::count(before, thread) == 0);
  });
  return awake == now.end() ? nullptr : &*awake;
}

}  // namespace

// ---- The trial ----

Result<> Forker::try_out(bool leaves_threads) {
  if (!has_one_thread()) stop_known_pools();
  TRY(fork_trial());
  left_behind_ = outlasting_;
  judge_threads(leaves_threads);
  return {};
}

Result<> Forker::fork_trial() {
  auto [near, far] = TRY(make_socket_pair(SOCK_SEQPACKET));
  pid_t pid = TRY(fork_with_handlers(Purpose::kTrial));
  Channel<Trial, Trial> channel(std::move(pid == 0 ? far : near));
  if (pid == 0) _exit(channel.send(look_at_trial()) ? 0 : 1);
  far.reset();
  after_fork();
  bool has_answered = wait_until_readable(channel.fd(), kTrialMs);
  // If it has died, so will the first spare, whose wait status tells more.
  if (has_answered) trial_ = channel.receive().value_or(std::nullopt).value_or(Trial{});
  end_child(pid);
  if (!has_answered) return fail("a preloaded library's fork handler hangs in the child");
  return {};
}

Forker::Trial Forker::look_at_trial() const {
  Trial trial;
  // A thread that has not run yet has no stack to be known by.
  if (!has_one_thread()) sleep_ms(5 * kQuietMs);
  for (pid_t id : other_thread_ids()) trial.thread_starts.push_back(start_of(id).address);
  for (const OpenFile& file : find_open_files({})) {
    bool is_old = std::ranges::any_of(old_files_, [&](const OpenFile& old) {
      return old.number == file.number && old.name == file.name;
    });
    if (is_old) trial.untended_descriptors.push_back(file.number);
    trial.does_what_spares_undo |= !is_old;
  }
  trial.does_what_spares_undo |=
      !trial.thread_starts.empty() || own_environment() != old_variables_;
  return trial;
}

void Forker::judge_threads(bool leaves_threads) {
  auto is_refused = [&](const Thread& thread) {
    if (leaves_threads || cleanliness_.is_dispensable(thread)) return false;
    uintptr_t start = start_of(thread.id).address;
    bool is_restarted = start != 0 && std::ranges::count(trial_.thread_starts, start) != 0;
    return !is_restarted || cleanliness_.is_indispensable(thread);
  };
  for (int waited_ms = 0;; waited_ms += kQuietMs) {
    left_behind_ = look_at_left_behind();
    auto refused = std::ranges::find_if(left_behind_, is_refused);
    if (refused == left_behind_.end()) break;
    if (waited_ms >= kExitingMs) delegate_.refuse(cleanliness_.refuse(*refused));
    sleep_ms(kQuietMs);
  }
  for (const Thread& thread : left_behind_) {
    if (!cleanliness_.is_indispensable(thread)) continue;
    message::Unclean risk = cleanliness_.refuse(thread);
    return delegate_.warn({risk.cause, risk.entry});
  }
}

std::vector<Thread> Forker::look_at_left_behind() const {
  std::vector<Thread> threads = other_threads();
  std::erase_if(threads, [&](const Thread& thread) { return !has_thread(left_behind_, thread); });
  return threads;
}

// ---- The successor ----

Result<pid_t> Forker::fork_successor(std::function<void()> serve) {
  serve_ = std::move(serve);
  predecessor_ = TRY(open_pidfd(getpid()));
  std::vector<Thread> before = look_at_left_behind();
  for (int checks = 1, tries = 0;; ++checks) {
    // A thread that polls leaves no pause as long as a fork. It must then sleep before and after.
    bool is_patient = checks < kMostQuietChecks / 2 && tries < kMostTries / 2;
    if (!before.empty()) sleep_ms(kQuietMs);
    std::vector<Thread> now = look_at_left_behind();
    const Thread* awake = find_awake(before, now, is_patient);
    if (awake == nullptr) {
      pid_t pid = TRY(fork_with_handlers(Purpose::kSuccessor));
      if (pid == 0 || (awake = find_awake(now, outlasting_, is_patient)) == nullptr) return pid;
      end_child(pid);
      after_fork();
      ++tries;
    }
    if (checks == kMostQuietChecks || tries == kMostTries) {
      delegate_.refuse(cleanliness_.refuse_busy(*awake));
    }
    before = std::move(now);
  }
}

// ---- Each fork ----

Result<pid_t> Forker::fork_into(int pid_namespace, Kinship kinship) {
  if (!is_successor_) return fork_with_handlers(Purpose::kChild, pid_namespace);
  TRY(delegate_.enter_pid_namespace(pid_namespace));
  Result<pid_t> pid =
      kinship == Kinship::kSibling ? fork_sibling() : check(_Fork(), "fork the zygote");
  pid == 0 ? copy_shared_memory() : leave_pid_namespace();
  return pid;
}

void Forker::after_fork() const {
  if (!is_successor_) call(hooks_.in_parent, hooks_);
}

Result<pid_t> Forker::fork_with_handlers(Purpose purpose, int pid_namespace) {
  call(hooks_.before_fork, hooks_);
  fflush(nullptr);  // or every job would write the zygote's buffered output again
  if (purpose == Purpose::kChild) TRY(delegate_.enter_pid_namespace(pid_namespace));
  purpose_ = purpose;
  pid_t pid = fork();
  purpose_ = Purpose::kNone;
  TRY(check(pid, "fork the zygote"));
  if (pid != 0 && unclean_) {
    // The daemon gives no request to a spare that it was not told of.
    kill(pid, SIGKILL);
    delegate_.refuse(*unclean_);
  }
  return pid;
}

void Forker::on_forking() {
  if (purpose_ == Purpose::kNone) return;
  was_alone_ = has_one_thread();
  survey_shared_memory();
}

// A library that was loaded before this one has run its handlers since on_forking has looked.
void Forker::on_forked() {
  if (purpose_ == Purpose::kNone) return;
  // Before other handlers run: no thread can start while children would go to another namespace.
  if (purpose_ == Purpose::kChild) leave_pid_namespace();
  if (survey_shared_memory() && !unclean_) {
    unclean_ = {"its shared mappings changed as it forked; make them in the job"};
  }
  if (was_alone_) return outlasting_.clear();
  if (purpose_ == Purpose::kChild) {
    for (int waited_ms = 0; waited_ms < kExitingMs && !has_one_thread(); ++waited_ms) sleep_ms(1);
  }
  outlasting_ = other_threads();
  if (purpose_ == Purpose::kChild && !outlasting_.empty()) {
    unclean_ = cleanliness_.refuse(outlasting_[0]);
  }
}

void Forker::on_forked_child() {
  Purpose purpose = std::exchange(purpose_, Purpose::kNone);
  if (purpose == Purpose::kNone) return;
  if (unclean_) _exit(1);
  if (purpose == Purpose::kTrial) {
    old_files_ = find_open_files({});
    old_variables_ = own_environment();
  }
  if (purpose != Purpose::kSuccessor) return copy_shared_memory();
  wait_until_readable(predecessor_.get(), -1);
  predecessor_.reset();
  is_successor_ = true;
  check_successor();
  serve_();
}

// A library that was loaded before this one has already run its handler here, once for all jobs.
void Forker::check_successor() {
  shared_memory_ = {};
  survey_shared_memory();
  if (!has_one_thread()) {
    unclean_ = {
        "a library that was loaded before Brood's starts a thread in each fork; preload "
        "it, or name it before -lbrood-zygote when you link"};
  }
  if (unclean_) delegate_.refuse(*unclean_);
}

// Returns whether the mappings have changed.
bool Forker::survey_shared_memory() {
  Result<bool> changed = shared_memory_.survey();
  if (!changed) unclean_ = {changed.error().message};
  if (const SharedMapping* mapping = shared_memory_.first_that_cannot_be_copied()) {
    unclean_ = cleanliness_.refuse(*mapping);
  }
  return changed.value_or(false);
}

void Forker::copy_shared_memory() const {
  if (Result<> copied = shared_memory_.copy(); !copied) {
    log("zygote: {}", copied.error().message);
    _exit(1);
  }
}

// A rootless zygote may not go back, and goes straight from one sandbox's namespace to the next.
void Forker::leave_pid_namespace() const {
  Result<> back = delegate_.enter_pid_namespace(-1);
  if (!back && back.error().code != EPERM) delegate_.refuse({back.error().message});
}

}  // namespace brood::zygote

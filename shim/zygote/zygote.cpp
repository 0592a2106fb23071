#include "shim/zygote/zygote.h"

#include <linux/capability.h>
#include <poll.h>
#include <sched.h>
#include <sys/resource.h>
#include <sys/signalfd.h>
#include <sys/wait.h>

#include <csignal>
#include <cstdio>

#include "base/files.h"
#include "base/log.h"
#include "base/paths.h"
#include "base/process.h"
#include "base/rusage.h"
#include "base/text.h"
#include "shim/zygote/execute.h"
#include "shim/zygote/guardian.h"
#include "shim/zygote/mapped_code.h"
#include "shim/zygote/spare.h"

namespace brood::zygote {
namespace {

void call(void (*hook)(void*), const brood_zygote_hooks& hooks) {
  if (hook != nullptr) hook(hooks.context);
}

// Preloaded code may have ignored SIGCHLD, which would throw the jobs' wait statuses away.
Result<Fd> watch_children() {
  sigset_t child;
  sigemptyset(&child);
  sigaddset(&child, SIGCHLD);
  signal(SIGCHLD, SIG_DFL);
  TRY(check(sigprocmask(SIG_BLOCK, &child, nullptr), "block SIGCHLD"));
  return own(signalfd(-1, &child, SFD_CLOEXEC | SFD_NONBLOCK), "make a signalfd");
}

}  // namespace

Result<Zygote*> Zygote::attach(int channel, Preloads& preloads) {
  TRY(check(fcntl(channel, F_SETFD, FD_CLOEXEC), "{}", message::kZygoteFdVariable));
  auto* zygote = new Zygote(Fd(channel), preloads);  // lives as long as the process
  zygote->own_pid_namespace_ = TRY(open_file("/proc/self/ns/pid", O_RDONLY));
  if (Result<> welcomed = zygote->take_welcome(); !welcomed) zygote->fail(welcomed.error().message);
  return zygote;
}

Result<> Zygote::take_welcome() {
  // A lazy zygote waits here until it is first needed.
  welcome_ = TRY(daemon_.expect<message::Welcome>());
  TRY(sandbox::set_effective(sandbox::kAllCapabilities));
  TRY(preloads_.take(welcome_));
  keep_code_mapped_in_forks();

  // Done here once, it leaves each spare only what its own job is not granted.
  TRY(sandbox::limit_bounding_set(welcome_.bounding_set));
  TRY(sandbox::forbid_new_privileges());
  // With nothing inheritable, a program that preloading starts gets no capability at all.
  Capabilities held = TRY(sandbox::current_capabilities()).permitted;
  TRY(sandbox::set_capabilities({.effective = effective_, .permitted = held}));
  for (const std::string& path : welcome_.needed_paths) TRY(make_readable(path));
  return {};
}

void Zygote::skip(size_t entry, const std::string& cause) const {
  (void)daemon_.send(message::Skipped{entry, cause});
}

void Zygote::preloading(size_t entry) {
  cleanliness_.blame(entry);
  (void)daemon_.send(message::Preloading{entry});
}

Result<> Zygote::make_readable(const std::string& path) {
  if (faccessat(AT_FDCWD, path.c_str(), R_OK, AT_EACCESS) == 0 || errno != EACCES) return {};
  effective_ = Capabilities::only(CAP_DAC_READ_SEARCH);
  return sandbox::set_effective(effective_);
}

Result<> Zygote::share(const std::string& path) {
  std::string absolute = join_path(TRY(current_directory()), path);
  TRY(make_readable(absolute));
  TRY(check(faccessat(AT_FDCWD, absolute.c_str(), F_OK, AT_EACCESS), "{}", absolute));
  shared_paths_.push_back(absolute);
  return {};
}

void Zygote::fail(const std::string& cause) const {
  fflush(nullptr);
  if (!daemon_.send(message::Failed{cause})) log("{}", cause);
  _exit(1);
}

const brood_job* Zygote::serve(const brood_zygote_hooks& hooks) {
  Result<const brood_job*> job = fork_on_demand(hooks);
  if (!job) fail(job.error().message);
  return *job;
}

Result<const brood_job*> Zygote::fork_on_demand(const brood_zygote_hooks& hooks) {
  if (gettid() != getpid()) return brood::fail("brood_zygote_serve needs the main thread");
  cleanliness_.blame(std::nullopt);
  Fd children = TRY(watch_children());
  auto& job = *new sandbox::Specialization{.command = welcome_.command,
                                           .dropped_by_zygote = {~welcome_.bounding_set.bits}};
  job.image = TRY(sandbox::ProcessImage::read());
  if (hooks.in_spare != nullptr) job.warm_up = [&hooks] { call(hooks.in_spare, hooks); };
  TRY(daemon_.send(message::Preloaded{shared_paths_}));

  while (true) {
    pollfd watched[] = {{children.get(), POLLIN, 0}, {daemon_.fd(), POLLIN, 0}};
    TRY(check(TEMP_FAILURE_RETRY(poll(watched, 2, -1)), "poll"));
    if (watched[0].revents != 0) TRY(report_exits(children.get()));
    if (watched[1].revents == 0) continue;

    std::optional<message::ToZygote> order = TRY(daemon_.receive());
    if (!order) _exit(0);
    // A spare or a guardian closes descriptors by number, so their owners must forget them.
    if (auto* spare = std::get_if<message::Fork>(&*order)) {
      Result<pid_t> pid = fork_into(spare->keeper.get(), hooks);
      if (pid == 0) {
        children.release();
        spare->keeper.release();
        const brood_job* payload = become_job(std::move(spare->channel), job);
        if (job.launch.executes) _exit(execute(*payload));
        return payload;
      }
      TRY(announce(std::move(*spare), pid));
    } else if (auto* guardian = std::get_if<message::ForkGuardian>(&*order)) {
      // If this fails, the daemon sees the channel close.
      if (fork_into(own_pid_namespace_.get(), hooks) == 0) {
        children.release();
        return guard_service(std::move(guardian->channel), job);
      }
    } else {
      auto& child = std::get<message::ForkZygote>(*order);
      Result<pid_t> pid = fork_into(own_pid_namespace_.get(), hooks);
      if (pid == 0) return become_child_zygote(std::move(child)).map([] { return nullptr; });
      TRY(announce(std::move(child), pid));
    }
    order.reset();
    call(hooks.in_parent, hooks);
  }
}

Result<> Zygote::become_child_zygote(message::ForkZygote order) {
  daemon_ = decltype(daemon_)(std::move(order.channel));
  cleanliness_ = {};
  // A parent that starts afresh has other pages, so its children start afresh too.
  TRY(die_with_parent());
  TRY(sandbox::set_effective(sandbox::kAllCapabilities));
  TRY(check(chdir(order.folder.c_str()), "enter {}", order.folder));
  TRY(sandbox::set_effective(effective_));
  return take_welcome();
}

Result<pid_t> Zygote::fork_into(int pid_namespace, const brood_zygote_hooks& hooks) {
  call(hooks.before_fork, hooks);
  fflush(nullptr);  // or every job would write the zygote's buffered output again
  TRY(enter_pid_namespace(pid_namespace));
  forking_ = true;
  pid_t pid = fork();
  forking_ = false;
  TRY(check(pid, "fork the zygote"));
  if (pid == 0) return pid;

  if (!unclean_) {
    Result<std::optional<message::Unclean>> mapping = cleanliness_.find_shared_mapping();
    unclean_ = mapping ? *mapping : message::Unclean{mapping.error().message};
  }
  if (unclean_) {
    // The daemon gives no request to a spare that it was not told of.
    kill(pid, SIGKILL);
    (void)daemon_.send(*unclean_);
    _exit(1);
  }
  return pid;
}

void Zygote::on_forking() {
  if (forking_) forked_alone_ = Cleanliness::has_one_thread();
}

void Zygote::on_forked() {
  if (!forking_) return;
  // Before other handlers run: no thread can start while children would go to another namespace.
  // A rootless zygote may not go back, and goes straight from one sandbox's namespace to the next.
  Result<> back = enter_pid_namespace(own_pid_namespace_.get());
  if (!back && back.error().code != EPERM) fail(back.error().message);
  // A library that was loaded before this one stops its threads after on_forking has looked.
  if (!forked_alone_) unclean_ = cleanliness_.find_thread();
}

Result<> Zygote::enter_pid_namespace(int handle) const {
  TRY(sandbox::set_effective(sandbox::kAllCapabilities));
  Result<int> entered = check(setns(handle, CLONE_NEWPID), "enter the pid namespace");
  TRY(sandbox::set_effective(effective_));
  TRY(std::move(entered));
  return {};
}

Result<> Zygote::announce(message::Fork order, const Result<pid_t>& spare) const {
  SpareChannel channel(std::move(order.channel));
  if (spare) return daemon_.send(message::Forked{order.sandbox, *spare});
  (void)channel.send(message::Failed{spare.error().message});
  return {};
}

Result<> Zygote::announce(message::ForkZygote order, const Result<pid_t>& child) const {
  decltype(daemon_) channel(std::move(order.channel));
  Result<> told = child.and_then(open_pidfd).and_then([&](Fd pidfd) {
    return channel.send(message::ZygoteHandle{std::move(pidfd)});
  });
  return daemon_.send(message::ZygoteForked{order.serial, told ? *child : 0});
}

Result<> Zygote::report_exits(int signals) const {
  signalfd_siginfo signal{};
  if (read(signals, &signal, sizeof signal) < 0 && errno != EAGAIN) return fail_errno("signalfd");
  // The sender first: the search for others, whose signals merged with its, walks every live job.
  if (signal.ssi_pid > 0) TRY(report_exit(static_cast<pid_t>(signal.ssi_pid)));
  while (TRY(report_exit(-1))) {
  }
  return {};
}

Result<bool> Zygote::report_exit(pid_t which) const {
  int status = 0;
  rusage usage{};
  pid_t pid = wait4(which, &status, WNOHANG, &usage);
  if (pid <= 0) return false;
  if (release_if_stopped(pid, status)) return true;
  TRY(daemon_.send(message::Exited{pid, status, usage.ru_maxrss, cpu_time(usage)}));
  return true;
}

}  // namespace brood::zygote

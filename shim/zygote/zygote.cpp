#include "shim/zygote/zygote.h"

#include <linux/capability.h>
#include <poll.h>
#include <sched.h>

#include <csignal>
#include <cstdio>

#include "base/files.h"
#include "base/log.h"
#include "base/paths.h"
#include "base/process.h"
#include "base/text.h"
#include "shim/sandbox/reaping.h"
#include "shim/zygote/execute.h"
#include "shim/zygote/guardian.h"
#include "shim/zygote/known_libraries.h"
#include "shim/zygote/mapped_code.h"
#include "shim/zygote/spare.h"

namespace brood::zygote {
namespace {

using Role = sandbox::Specialization::Role;

void renew_fork(const brood_zygote_hooks& hooks) {
  reseed_known_generators();
  call(hooks.in_spare, hooks);
}

}  // namespace

Result<Zygote*> Zygote::attach(int channel, Preloads& preloads) {
  TRY(check(fcntl(channel, F_SETFD, FD_CLOEXEC), "{}", message::kZygoteFdVariable));
  auto* zygote = new Zygote(Fd(channel), preloads);  // lives as long as the process
  zygote->own_pid_namespace_ = TRY(open_file("/proc/self/ns/pid", O_RDONLY));
  set_known_variables();
  zygote->bequest_.note_start();
  if (Result<> welcomed = zygote->take_welcome(); !welcomed) zygote->fail(welcomed.error().message);
  return zygote;
}

Result<> Zygote::take_welcome() {
  // A lazy zygote waits here until it is first needed.
  welcome_ = TRY(daemon_.expect<message::Welcome>());
  TRY(sandbox::set_effective(sandbox::kAllCapabilities));
  TRY(preloads_.take(welcome_));
  keep_to_processors(welcome_.processors);
  keep_code_mapped_in_forks();

  // Done here once, it leaves each spare only what its own job is not granted.
  TRY(sandbox::limit_bounding_set(welcome_.bounding_set));
  TRY(sandbox::forbid_new_privileges());
  TRY(lower_capabilities());
  for (const std::string& path : welcome_.needed_paths) TRY(make_readable(path));
  return {};
}

void Zygote::skip(size_t entry, const std::string& cause) const { warn({cause, entry}); }

void Zygote::warn(const message::Warning& warning) const { (void)daemon_.send(warning); }

void Zygote::preloading(size_t entry) {
  cleanliness_.blame(entry);
  (void)daemon_.send(message::Preloading{entry});
}

Result<> Zygote::make_readable(const std::string& path) {
  if (faccessat(AT_FDCWD, path.c_str(), R_OK, AT_EACCESS) == 0 || errno != EACCES) return {};
  effective_ = Capabilities::only(CAP_DAC_READ_SEARCH);
  return lower_capabilities();
}

// A program that preloading starts gets no dormant capability. But it must be able to read what the
// preload can, or the workers of a process pool would not find their interpreter's library.
Result<> Zygote::lower_capabilities() const {
  sandbox::CapabilitySets held = TRY(sandbox::current_capabilities());
  Capabilities passable{held.inheritable.bits & Capabilities::only(CAP_DAC_READ_SEARCH).bits};
  return sandbox::set_capabilities({.effective = {effective_.bits & held.permitted.bits},
                                    .permitted = held.permitted,
                                    .inheritable = passable,
                                    .ambient = {effective_.bits & passable.bits}});
}

Result<> Zygote::share(const std::string& path) {
  std::string absolute = join_path(TRY(current_directory()), path);
  TRY(make_readable(absolute));
  TRY(check(faccessat(AT_FDCWD, absolute.c_str(), F_OK, AT_EACCESS), "{}", absolute));
  // The daemon would not take an owned zygote's word for it, and its jobs see what it sees.
  if (!welcome_.is_owned) preloaded_.shared_paths.push_back(absolute);
  return {};
}

void Zygote::fail(const std::string& cause) const {
  fflush(nullptr);
  if (!daemon_.send(message::Failed{cause})) log("{}", cause);
  _exit(1);
}

void Zygote::refuse(const message::Unclean& unclean) const {
  (void)daemon_.send(unclean);
  _exit(1);
}

const brood_job* Zygote::serve(const brood_zygote_hooks& hooks) {
  Result<const brood_job*> job = fork_on_demand(hooks);
  if (!job) fail(job.error().message);
  if (*job == nullptr) return nullptr;
  if (job_->role == Role::kOwnedZygote) {
    reseed_known_generators();
    call(hooks.reseed, hooks);
    if (Result<> welcomed = become_owned_child(); !welcomed) fail(welcomed.error().message);
    return nullptr;
  }
  payload_ = **job;
  payload_.lacks_threads = static_cast<int>(has_left_threads_);
  finish_hand_over(*job_, hooks.check_job ? hooks.check_job(hooks.context, &payload_) : nullptr);
  return &payload_;
}

Result<const brood_job*> Zygote::fork_on_demand(const brood_zygote_hooks& hooks) {
  if (gettid() != getpid()) return brood::fail("brood_zygote_serve needs the main thread");
  TRY(finish_preloading(hooks));
  // Brood's own kinds have no library at all until something is preloaded.
  if (!welcome_.command.empty() || !welcome_.preloads.empty() || parent_zygote_ ||
      welcome_.is_owned) {
    TRY(forker_->try_out(welcome_.leaves_threads));
    bequest_.keep_only(forker_->untended_descriptors());
  }
  preloaded_.losses = bequest_.losses(cleanliness_);
  has_left_threads_ |= forker_->leaves_threads_behind();
  if (forker_->needs_successor() || welcome_.is_owned) return serve_through_successor(hooks);
  return carry_out(TRY(take_orders()));
}

Result<> Zygote::finish_preloading(const brood_zygote_hooks& hooks) {
  cleanliness_.blame(std::nullopt);
  bequest_.take_stock(welcome_.home,
                      {daemon_.fd(), own_pid_namespace_.get(), parent_zygote_.get()});
  if (!welcome_.processors.empty()) share_processors_with(getppid());
  settle_known_libraries();
  exits_ = TRY(sandbox::watch_children());
  forker_ = new Forker(*this, cleanliness_, hooks);
  job_ = new sandbox::Specialization{.command = welcome_.command,
                                     .dropped_by_zygote = {~welcome_.bounding_set.bits},
                                     .has_postscript = hooks.check_job != nullptr,
                                     .role = welcome_.is_owned ? Role::kOwnedJob : Role::kJob};
  job_->image = TRY(sandbox::Invocation::read());
  if (has_known_coroutines()) job_->canary_copies = TRY(sandbox::find_canary_copies());
  job_->warm_up = [&hooks] {
    renew_fork(hooks);
    call(hooks.warm_up, hooks);
  };
  job_->amend_environment = [this](auto& env) { bequest_.add_time_zone(env); };
  return {};
}

// See forker.h. What is done inside `serve` comes before the fork handlers of a child.
Result<const brood_job*> Zygote::serve_through_successor(const brood_zygote_hooks& hooks) {
  Result<message::ToZygote> order;
  std::optional<Result<const brood_job*>> confined;
  auto serve = [&] {
    order = die_with_parent().and_then([this] { return take_orders(); });
    if (!order) fail(order.error().message);
    if (!forker_->holds_handlers_back() || std::holds_alternative<message::ForkZygote>(*order)) {
      return;
    }
    job_->warm_up = nullptr;
    confined = carry_out(std::move(*order));
  };
  if (pid_t successor = TRY(forker_->fork_successor(serve)); successor != 0) {
    Fd handle = TRY(open_pidfd(successor));
    TRY(daemon_.send(message::Succeeded{successor, std::move(handle)}));
    while (true) pause();  // until the daemon, which now watches the successor, kills this process
  }
  if (!confined) return carry_out(std::move(*order));
  give_up_places(bequest_.open_files());
  if (job_->role != Role::kOwnedZygote) renew_fork(hooks);
  return *confined;
}

Result<message::ToZygote> Zygote::take_orders() {
  TRY(daemon_.send(preloaded_));
  while (true) {
    pollfd watched[] = {
        {exits_.get(), POLLIN, 0}, {daemon_.fd(), POLLIN, 0}, {parent_zygote_.get(), POLLIN, 0}};
    TRY(check(TEMP_FAILURE_RETRY(poll(watched, std::size(watched), -1)), "poll"));
    // A parent that starts afresh has other pages, so its children start afresh too.
    if (watched[2].revents != 0) raise(SIGKILL);
    if (watched[0].revents != 0) {
      TRY(sandbox::reap_children(exits_.get(), [this](const message::Exited& exited) {
        return welcome_.is_owned ? Result<>() : daemon_.send(exited);
      }));
    }
    if (watched[1].revents == 0) continue;

    std::optional<message::ToZygote> order = TRY(daemon_.receive());
    if (!order) _exit(0);
    auto* spare = std::get_if<message::Fork>(&*order);
    Result<pid_t> pid = forker_->fork_into(spare != nullptr ? spare->keeper.get() : -1,
                                           welcome_.is_owned ? Kinship::kSibling : Kinship::kChild);
    if (pid == 0) return std::move(*order);
    // If a guardian's fork fails, the daemon sees its channel close.
    if (spare != nullptr) TRY(announce(std::move(*spare), pid));
    if (auto* child = std::get_if<message::ForkZygote>(&*order)) {
      TRY(announce(std::move(*child), pid));
    }
    order.reset();
    forker_->after_fork();
  }
}

Result<const brood_job*> Zygote::carry_out(message::ToZygote order) {
  if (auto* child = std::get_if<message::ForkZygote>(&order)) {
    return become_child_zygote(std::move(*child)).map([] { return nullptr; });
  }
  auto* spare = std::get_if<message::Fork>(&order);
  job_->as_the_job = [this, has_own_tmp = spare != nullptr] {
    if (job_->launch.executes) return;
    bequest_.claim(has_own_tmp);
    if (forker_->holds_handlers_back()) hold_places(bequest_.open_files());
  };
  if (spare == nullptr) {
    return guard_service(std::move(std::get<message::ForkGuardian>(order).channel), *job_,
                         welcome_.home == sandbox::kZygoteHome);
  }
  spare->keeper.release();  // a spare closes descriptors by number
  if (spare->becomes_zygote) {
    job_->role = Role::kOwnedZygote;
    job_->warm_up = nullptr;
  }
  const brood_job* payload = become_job(std::move(spare->channel), *job_);
  if (!job_->launch.executes) return payload;
  if (spare->becomes_zygote) {
    TRY(check(fcntl(job_->channel, F_SETFD, 0), "pass the channel on"));
    setenv(message::kZygoteFdVariable, std::to_string(job_->channel).c_str(), 1);
  }
  _exit(execute(*payload));
}

void Zygote::forget_preloading() {
  delete std::exchange(forker_, nullptr);
  cleanliness_ = {};
  preloaded_ = {};
}

// It has been launched as a job, so it is confined, and has closed these descriptors already.
Result<> Zygote::become_owned_child() {
  for (Fd* closed : {&exits_, &own_pid_namespace_, &parent_zygote_}) closed->release();
  daemon_.release();
  daemon_ = decltype(daemon_)(Fd(job_->channel));
  effective_ = {};
  forget_preloading();
  return take_welcome();
}

Result<> Zygote::become_child_zygote(message::ForkZygote order) {
  daemon_ = decltype(daemon_)(std::move(order.channel));
  exits_.reset();
  forget_preloading();
  TRY(die_with_parent());
  parent_zygote_ = TRY(open_pidfd(getppid()));
  TRY(sandbox::set_effective(sandbox::kAllCapabilities));
  bool has_own_home = welcome_.home == sandbox::kZygoteHome;
  if (has_own_home) TRY(copy_home());
  TRY(check(chdir(order.folder.c_str()), "enter {}", order.folder));
  TRY(sandbox::set_effective(effective_));
  TRY(take_welcome());
  // In an image it shares a home with its siblings, whose files are not for its jobs.
  if (!has_own_home) welcome_.home.clear();
  return {};
}

Result<> Zygote::enter_pid_namespace(int handle) const {
  if (handle < 0 && welcome_.is_owned) return {};  // it may not go back, and has no need to
  TRY(sandbox::set_effective(sandbox::kAllCapabilities));
  Result<int> entered = check(setns(handle < 0 ? own_pid_namespace_.get() : handle, CLONE_NEWPID),
                              "enter the pid namespace");
  TRY(sandbox::set_effective(effective_));
  TRY(std::move(entered));
  return {};
}

Result<> Zygote::announce(message::Fork order, const Result<pid_t>& spare) const {
  SpareChannel channel(std::move(order.channel));
  // The daemon learns of an owned zygote's spare from the spare itself.
  if (spare && welcome_.is_owned) return {};
  if (spare) return daemon_.send(message::Forked{order.sandbox, *spare});
  (void)channel.send(message::Failed{spare.error().message});
  return {};
}

Result<> Zygote::announce(message::ForkZygote order, const Result<pid_t>& child) const {
  decltype(daemon_) channel(std::move(order.channel));
  Result<> told = child.and_then(open_pidfd).and_then([&](Fd pidfd) {
    return channel.send(message::Handle{std::move(pidfd)});
  });
  return daemon_.send(message::ZygoteForked{order.serial, told ? *child : 0});
}

}  // namespace brood::zygote

#include "shim/daemon/jobs/watchdog.h"

#include <linux/seccomp.h>
#include <sys/ioctl.h>
#include <sys/sysinfo.h>

#include "policy/seccomp/seccomp.h"
#include "shim/daemon/events/impatience.h"

namespace brood::jobs {
namespace {

using namespace std::chrono_literals;
using protocol::Verdict;

// Most jobs are over by then, and never cost the daemon these watches. Meanwhile the kernel
// keeps its count of kills, and holds a forbidden call.
constexpr auto kSettleTime = 10ms;

constexpr auto kFinestCpuCheck = 2ms;

// cgroup v1 tells of memory trouble before it chooses whom to kill.
constexpr auto kMemoryLookInterval = 10ms;
constexpr int kMemoryLooks = 50;

}  // namespace

Watchdog::Watchdog(events::Loop& loop, const cgroups::JobGroup& cgroup,
                   const Description& description, std::set<std::string>* learned,
                   std::function<void(Intervention)> alarm)
    : loop_(loop),
      cgroup_(cgroup),
      cpu_limit_(description.cpu_time),
      learned_(learned),
      alarm_(std::move(alarm)) {
  if (description.timeout) {
    deadline_ = loop_.after(*description.timeout, [this] { alarm_({Verdict::kTimeout}); });
  }
  if (cpu_limit_) check_cpu_time();
}

void Watchdog::on_started(int listener, bool rarely_notifies) {
  listener_ = listener;
  if (!rarely_notifies) return begin_watching();
  settle_timer_ = loop_.after(kSettleTime, [this] { begin_watching(); });
}

void Watchdog::begin_watching() {
  Result<> watching = watch_descriptors();
  if (!watching) return alarm_({Verdict::kError, watching.error().message});
  check_memory(0);
}

Result<> Watchdog::watch_descriptors() {
  if (listener_ >= 0) {
    listener_watch_ =
        TRY(loop_.watch(listener_, EPOLLIN, [this](uint32_t events) { on_notification(events); }));
  }
  memory_events_ = TRY(cgroup_.watch_memory());
  memory_watch_ = TRY(loop_.watch(memory_events_.get(), EPOLLIN | EPOLLPRI | EPOLLET,
                                  [this](uint32_t) { check_memory(kMemoryLooks); }));
  return {};
}

// Looks again when the job could first reach its limit, if it ran on every CPU.
void Watchdog::check_cpu_time() {
  static const int cpus = get_nprocs();
  Result<cgroups::Usage> usage = cgroup_.usage();
  if (!usage) return alarm_({Verdict::kError, usage.error().message});
  if (usage->cpu > *cpu_limit_) return alarm_({Verdict::kCpuTime});
  auto wait = std::max<events::Clock::duration>((*cpu_limit_ - usage->cpu) / cpus, kFinestCpuCheck);
  cpu_timer_ = loop_.after(wait, [this] { check_cpu_time(); });
}

void Watchdog::check_memory(int looks_left) {
  Result<cgroups::Usage> usage = cgroup_.usage();
  if (usage && usage->oom_kills > 0) return alarm_({Verdict::kMemory});
  if (looks_left == 0) return;
  memory_timer_ = loop_.after(kMemoryLookInterval, [=, this] { check_memory(looks_left - 1); });
}

void Watchdog::on_notification(uint32_t events) {
  if ((events & EPOLLIN) == 0) {  // every process under the filter is gone
    listener_watch_ = {};
    return;
  }
  seccomp_notif call{};
  // This fails, and does not wait, if a signal took the caller out of the call meanwhile. It waits
  // only if an owned zygote has kept the listener too, and has been quicker.
  if (events::Impatience impatience; ioctl(listener_, SECCOMP_IOCTL_NOTIF_RECV, &call) != 0) {
    if (errno != EINTR) return;
    listener_watch_ = {};
    return alarm_({Verdict::kSeccomp, "unknown"});
  }
  std::string name = seccomp::call_name(call.data.arch, call.data.nr);
  if (learned_ == nullptr) return alarm_({Verdict::kSeccomp, name});

  learned_->insert(name);
  seccomp_notif_resp carry_on{.id = call.id, .flags = SECCOMP_USER_NOTIF_FLAG_CONTINUE};
  ioctl(listener_, SECCOMP_IOCTL_NOTIF_SEND, &carry_on);
}

}  // namespace brood::jobs

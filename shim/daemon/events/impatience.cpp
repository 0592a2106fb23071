#include "shim/daemon/events/impatience.h"

#include <unistd.h>

#include <csignal>
#include <ctime>
#include <optional>

namespace brood::events {
namespace {

constexpr itimerspec kInterruptions{.it_interval = {0, 100'000}, .it_value = {0, 1'000'000}};
constexpr itimerspec kNoInterruptions{};

std::optional<timer_t> interrupter;

}  // namespace

Result<> Impatience::set_up() {
  if (interrupter) return {};
  struct sigaction nothing {};  // and no SA_RESTART
  nothing.sa_handler = [](int) {};
  TRY(check(sigaction(SIGRTMIN, &nothing, nullptr), "catch a signal"));
  sigset_t own;
  sigemptyset(&own);
  sigaddset(&own, SIGRTMIN);
  TRY(check(sigprocmask(SIG_UNBLOCK, &own, nullptr), "unblock a signal"));
  sigevent event{.sigev_signo = SIGRTMIN, .sigev_notify = SIGEV_THREAD_ID};
  event._sigev_un._tid = gettid();
  timer_t timer{};
  TRY(check(timer_create(CLOCK_MONOTONIC, &event, &timer), "make a timer"));
  interrupter = timer;
  return {};
}

Impatience::Impatience() {
  if (interrupter) timer_settime(*interrupter, 0, &kInterruptions, nullptr);
}

Impatience::~Impatience() {
  if (interrupter) timer_settime(*interrupter, 0, &kNoInterruptions, nullptr);
}

}  // namespace brood::events

#include "shim/zygote/spare.h"

#include <stdio_ext.h>
#include <sys/syscall.h>

#include <cstdio>

#include "base/files.h"
#include "base/process.h"
#include "base/text.h"

namespace brood::zygote {
namespace {

// Never destroyed, like the Specialization that it points into.
struct Payload {
  brood_job job{};
  std::vector<char*> argv;
};

// libc chose stdout's buffering when the zygote first printed, and remembers stdin's end.
void reset_streams() {
  for (FILE* stream : {stdin, stdout, stderr}) clearerr(stream);
  __fpurge(stdin);
}

Result<> park(const SpareChannel& daemon, sandbox::Specialization& spare) {
  spare.kept_fds.push_back(daemon.fd());
  TRY(close_other_descriptors(spare.kept_fds));
  spare.preparation = TRY(daemon.expect<sandbox::Preparation>());
  // A service's guardian has sent its pidfd.
  bool is_service = !spare.preparation.keeper && spare.preparation.handles.empty();
  reset_streams();
  TRY(sandbox::prepare(spare));
  Fd self = is_service ? Fd() : TRY(open_pidfd(getpid()));
  TRY(daemon.send(message::Done{std::move(spare.listener), std::move(self)}));
  message::ToSpare next = TRY(daemon.next());
  if (auto* tenancy = std::get_if<sandbox::Tenancy>(&next)) {
    spare.launch.tenancy = std::move(*tenancy);
    TRY(sandbox::move_in(spare));
    next = TRY(daemon.next());
  }
  spare.launch = TRY(message_as<sandbox::Launch>(std::move(next)));
  return {};
}

// The filter is on, so from here each call goes through the gate.
Result<> send_through_gate(const sandbox::Specialization& job, const message::FromSpare& news) {
  SpareChannel daemon{Fd(job.channel)};
  Result<> sent = daemon.send(news, [&job](int socket, const msghdr* header, int flags) {
    return job.gate.call(SYS_sendmsg, socket, header, flags);
  });
  daemon.release();
  return sent;
}

void close_through_gate(const sandbox::Specialization& job, int fd) {
  if (fd >= 0 && job.gate.call(SYS_close, fd) != 0) _exit(1);
}

Result<> hand_over(sandbox::Specialization& job) {
  // A zygote goes on using the channel.
  bool has_postscript = (job.has_postscript && !job.launch.executes) ||
                        job.role == sandbox::Specialization::Role::kOwnedZygote;
  message::FromSpare done =
      message::Done{.listener = std::move(job.listener), .has_postscript = has_postscript};
  Result<> sent = send_through_gate(job, done);
  close_through_gate(job, std::get<message::Done>(done).listener.release());
  // The key of a filter that was loaded early opens more, and that filter allows what is left to
  // do.
  if (!job.launch.filter || job.role == sandbox::Specialization::Role::kOwnedZygote)
    job.gate.wipe_key();
  if (!has_postscript) finish_hand_over(job, nullptr);
  return sent;
}

Result<const brood_job*> specialize(const SpareChannel& daemon, sandbox::Specialization& job) {
  auto& payload = *new Payload();
  TRY(park(daemon, job));
  payload.argv = c_strings(job.launch.argv);
  bool stdout_was_used = __fbufsize(stdout) != 0;
  if (stdout_was_used && job.launch.stdio.size() > STDOUT_FILENO) {
    bool terminal = isatty(job.launch.stdio[STDOUT_FILENO].get()) != 0;
    setvbuf(stdout, nullptr, terminal ? _IOLBF : _IOFBF, 0);
  }
  TRY(sandbox::specialize(job));
  job.channel = daemon.fd();
  TRY(hand_over(job));
  payload.job = {.argc = static_cast<int>(job.launch.argv.size()),
                 .argv = payload.argv.data(),
                 .envp = environ,
                 .name = job.launch.name.empty() ? nullptr : job.launch.name.c_str()};
  return &payload.job;
}

}  // namespace

const brood_job* become_job(Fd channel, sandbox::Specialization& specialization) {
  SpareChannel daemon(std::move(channel));
  Result<const brood_job*> job = specialize(daemon, specialization);
  if (!job) {
    (void)daemon.send(message::Failed{job.error().message});
    _exit(1);
  }
  daemon.release();
  return *job;
}

void finish_hand_over(sandbox::Specialization& job, const char* cold_reason) {
  if (job.channel < 0) return;
  if (cold_reason != nullptr) (void)send_through_gate(job, message::Cold{cold_reason});
  close_through_gate(job, std::exchange(job.channel, -1));
  job.gate.wipe_key();
}

}  // namespace brood::zygote

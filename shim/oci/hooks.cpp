#include "shim/oci/hooks.h"

#include <linux/seccomp.h>
#include <poll.h>
#include <sys/mman.h>
#include <sys/wait.h>

#include <algorithm>

#include "base/files.h"
#include "base/log.h"
#include "base/process.h"
#include "base/text.h"
#include "shim/sandbox/inheritance.h"

namespace brood::oci {
namespace {

// A file, not a pipe: nobody waits for a hook to read, or for its daemon to stop writing.
Result<Fd> file_with(std::string_view text) {
  Fd file = TRY(own(memfd_create("hook", MFD_CLOEXEC), "make a memfd"));
  TRY(write_all(file.get(), text));
  TRY(check(lseek(file.get(), 0, SEEK_SET), "rewind a memfd"));
  return file;
}

// A program of the image's is confined like the payload. It has no agent, so a call that would go
// to one fails.
Result<> enter_filter(const Config& config) {
  Capabilities held;
  if (config.process && config.process->capabilities) held = config.process->capabilities->bounding;
  // Never destroyed, since the filter may forbid even that.
  auto& filter = *new std::optional<sandbox::FilterProgram>();
  filter = TRY(compile_filter(config, held));
  if (!filter) return {};
  filter->flags &= ~(SECCOMP_FILTER_FLAG_NEW_LISTENER | SECCOMP_FILTER_FLAG_WAIT_KILLABLE_RECV);
  TRY(sandbox::Gate().load_filter(*filter, {}));
  return {};
}

Result<> become_hook(const Config& config, Stage stage, const Hook& hook, int input, int output) {
  for (int fd = 0; fd < 3; ++fd) TRY(check(dup2(fd == 0 ? input : output, fd), "set up stdio"));
  TRY(close_other_descriptors({}));
  TRY(sandbox::reset_signals());
  setpgid(0, 0);
  bool inside = stage == kStartContainer;
  if (!inside) std::ignore = chdir(config.bundle.c_str());  // which may be gone by poststop
  std::vector<char*> argv = c_strings(hook.args);
  std::vector<char*> envp = hook.env ? c_strings(*hook.env) : std::vector<char*>();
  if (inside) TRY(enter_filter(config));
  execve(hook.path.c_str(), argv.data(), hook.env ? envp.data() : environ);
  return fail_errno("execute");
}

Result<> run_hook(const Config& config, Stage stage, const Hook& hook, const std::string& state) {
  Fd input = TRY(file_with(state));
  Fd output = TRY(file_with(""));
  pid_t pid = TRY(check(fork(), "fork"));
  if (pid == 0) {
    Result<> failed = become_hook(config, stage, hook, input.get(), output.get());
    std::ignore = write_all(STDERR_FILENO, failed.error().message);
    _exit(127);
  }

  bool late = false;
  if (hook.timeout_seconds) {
    Result<Fd> pidfd = open_pidfd(pid);
    pollfd ended{pidfd ? pidfd->get() : -1, POLLIN, 0};
    timespec patience{.tv_sec = *hook.timeout_seconds};
    late = TEMP_FAILURE_RETRY(ppoll(&ended, 1, &patience, nullptr)) <= 0;
    if (late && kill(-pid, SIGKILL) < 0) kill(pid, SIGKILL);
  }
  int status = 0;
  TRY(check(TEMP_FAILURE_RETRY(waitpid(pid, &status, 0)), "wait"));
  if (late) return fail("did not end within {} s", *hook.timeout_seconds);
  if (status == 0) return {};
  char said[1000];
  ssize_t size = std::max<ssize_t>(pread(output.get(), said, sizeof said, 0), 0);
  return fail("{}{}{}", describe_status(status), size > 0 ? ": " : "",
              printable(trim({said, static_cast<size_t>(size)}), sizeof said));
}

Result<> run_numbered(const Config& config, Stage stage, size_t index, const Object& state) {
  const Hook& hook = config.hooks[stage][index];
  return context(run_hook(config, stage, hook, state.line()), "hooks.{}[{}]: {}",
                 kStageNames[stage], index, hook.path);
}

}  // namespace

Result<> run_hooks(const Config& config, Stage stage, const Container& container, Status status,
                   pid_t pid) {
  for (size_t index = 0; index < config.hooks[stage].size(); ++index) {
    TRY(run_numbered(config, stage, index, container.state(status, pid, &config)));
  }
  return {};
}

Result<> run_poststart_hooks(const Config& config, const Container& container) {
  if (config.minor_version >= 3) {
    return run_hooks(config, kPoststart, container, Status::kRunning, container.pid());
  }
  run_hooks_and_warn(config, kPoststart, container, Status::kRunning);
  return {};
}

void run_hooks_and_warn(const Config& config, Stage stage, const Container& container,
                        Status status) {
  for (size_t index = 0; index < config.hooks[stage].size(); ++index) {
    Result<> ran =
        run_numbered(config, stage, index, container.state(status, container.pid(), &config));
    if (!ran) log_warning("{}", ran.error().message);
  }
}

}  // namespace brood::oci

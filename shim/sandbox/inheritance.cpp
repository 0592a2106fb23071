#include "shim/sandbox/inheritance.h"

#include <pthread.h>
#include <sys/prctl.h>
#include <sys/random.h>
#include <sys/resource.h>

#include <algorithm>
#include <csignal>
#include <cstdlib>
#include <cstring>
#include <ctime>

#include "base/files.h"
#include "base/text.h"

namespace brood::sandbox {
namespace {

// Copies `words` to `at`, each with its NUL, and returns the end.
char* pack(const std::vector<std::string>& words, char* at, char** pointers = nullptr) {
  for (const std::string& word : words) {
    if (pointers != nullptr) *pointers++ = at;
    at = static_cast<char*>(mempcpy(at, word.c_str(), word.size() + 1));
  }
  return at;
}

}  // namespace

Result<> reset_signals() {
  struct sigaction standard {};
  standard.sa_handler = SIG_DFL;
  for (int signal = 1; signal < NSIG; ++signal) {
    // EINVAL is for SIGKILL, SIGSTOP and the two that libc keeps for itself.
    if (sigaction(signal, &standard, nullptr) != 0 && errno != EINVAL) {
      return fail_errno("reset signal {}", signal);
    }
  }
  stack_t none{.ss_flags = SS_DISABLE};
  TRY(check(sigaltstack(&none, nullptr), "drop the signal stack"));
  sigset_t empty;
  sigemptyset(&empty);
  TRY(check(sigprocmask(SIG_SETMASK, &empty, nullptr), "unblock signals"));
  return {};
}

Result<> reseed_libc() {
  struct {
    unsigned random;
    unsigned short rand48[3];
  } seeds{};
  TRY(check(getrandom(&seeds, sizeof seeds, 0), "get random bytes"));

  long next = random();
  srandom(1);
  bool untouched = random() == next;
  srandom(untouched ? 1 : seeds.random);

  unsigned short start[3] = {};
  if (std::memcmp(seed48(start), start, sizeof start) != 0) seed48(seeds.rand48);
  return {};
}

Result<> size_thread_stacks(uint64_t stack_limit) {
  constexpr uint64_t kWithoutLimit = 2 << 20;  // as in libc
  uint64_t size = stack_limit == RLIM_INFINITY ? kWithoutLimit : stack_limit;
  uint64_t page = getpagesize();
  size = std::max<uint64_t>((size + page - 1) / page * page, PTHREAD_STACK_MIN);

  pthread_attr_t defaults;
  int code = pthread_getattr_default_np(&defaults);
  if (code != 0) return fail_code(code, "read the defaults of threads");
  code = pthread_attr_setstacksize(&defaults, size);
  if (code == 0) code = pthread_setattr_default_np(&defaults);
  pthread_attr_destroy(&defaults);
  if (code != 0) return fail_code(code, "give threads a stack of {} bytes", size);
  return {};
}

Result<Invocation> Invocation::read() {
  std::string text = TRY(read_file("/proc/self/stat"));
  Invocation image;
  image.stat_.resize(3);  // the name, which may hold anything, is field 2
  for (std::string_view field :
       split(trim(std::string_view(text).substr(text.rfind(')') + 1)), ' ')) {
    image.stat_.push_back(to_number<uint64_t>(field).value_or(0));
  }
  if (image.stat_.size() < 52) return fail("/proc/self/stat has too few fields");
  return image;
}

void Invocation::rehearse() {
  char** volatile& variables = environ;
  variables = environ;
  [[maybe_unused]] const char* volatile zone = getenv("TZ");
}

Result<> Invocation::replace(const std::vector<std::string>& command_line,
                             const std::vector<std::string>& env) const {
  size_t size = 0;
  for (const auto* words : {&command_line, &env}) {
    for (const std::string& word : *words) size += word.size() + 1;
  }
  // Both blocks last as long as the process.
  char* args = new char[size];
  environ = new char*[env.size() + 1]();
  char* variables = pack(command_line, args);
  char* end = pack(env, variables, environ);
  if (getenv("TZ") != nullptr) tzset();

  auto address = [](const void* pointer) { return reinterpret_cast<uintptr_t>(pointer); };
  prctl_mm_map changed = layout();
  changed.arg_start = address(args);
  changed.arg_end = changed.env_start = address(variables);
  changed.env_end = address(end);
  // A kernel without CONFIG_CHECKPOINT_RESTORE refuses. /proc then shows the zygote's command line
  // and environment, which hold nothing that the job was not given.
  prctl(PR_SET_MM, PR_SET_MM_MAP, &changed, sizeof changed, 0);
  return {};
}

Result<> Invocation::set_executable(int file) const {
  prctl_mm_map changed = layout();
  changed.exe_fd = file;
  TRY(check(prctl(PR_SET_MM, PR_SET_MM_MAP, &changed, sizeof changed, 0), "set the executable"));
  return {};
}

prctl_mm_map Invocation::layout() const {
  return {.start_code = stat_[26],
          .end_code = stat_[27],
          .start_data = stat_[45],
          .end_data = stat_[46],
          .start_brk = stat_[47],
          .brk = reinterpret_cast<uintptr_t>(sbrk(0)),
          .start_stack = stat_[28],
          .arg_start = stat_[48],
          .arg_end = stat_[49],
          .env_start = stat_[50],
          .env_end = stat_[51],
          .exe_fd = static_cast<uint32_t>(-1)};
}

}  // namespace brood::sandbox

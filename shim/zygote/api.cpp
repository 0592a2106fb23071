// The C interface of <brood/zygote.h>.

#include <brood/zygote.h>
#include <pthread.h>

#include <algorithm>
#include <cstdlib>
#include <cstring>

#include "base/log.h"
#include "base/text.h"
#include "shim/zygote/zygote.h"

namespace brood::zygote {
namespace {

// Null in a program that no daemon started, and in a job.
Zygote* the_zygote = nullptr;
char last_error[1024];

void set_error(std::string_view text) {
  last_error[text.copy(last_error, sizeof last_error - 1)] = '\0';
}

bool have_zygote() {
  if (the_zygote == nullptr) {
    set_error("this program is a zygote: name it in a config, and run `brood serve`");
  }
  return the_zygote != nullptr;
}

// Runs before main, so that the program's own preloading has no effective capability either.
__attribute__((constructor(1000))) void attach_to_daemon() {
  const char* variable = getenv(message::kZygoteFdVariable);
  if (variable == nullptr) return;
  Result<Zygote*> attached = Zygote::attach(to_number<int>(variable).value_or(-1));
  if (!attached) {
    log("zygote: {}", attached.error().message);
    _exit(1);
  }
  the_zygote = *attached;
  unsetenv(message::kZygoteFdVariable);
  pthread_atfork([] { the_zygote ? the_zygote->on_forking() : void(); },
                 [] { the_zygote ? the_zygote->on_forked() : void(); },
                 [] { the_zygote = nullptr; });
}

}  // namespace
}  // namespace brood::zygote

using brood::zygote::have_zygote;
using brood::zygote::the_zygote;

const char* const* brood_zygote_preloads() {
  static const char* const kNone[] = {nullptr};
  return the_zygote != nullptr ? the_zygote->preloads() : kNone;
}

void brood_zygote_preloading(size_t entry) {
  if (the_zygote != nullptr) the_zygote->preloading(entry);
}

int brood_zygote_share(const char* path) {
  if (!have_zygote()) return -1;
  brood::Result<> shared = the_zygote->share(path);
  if (!shared) brood::zygote::set_error(shared.error().message);
  return shared ? 0 : -1;
}

const brood_job* brood_zygote_serve(const brood_zygote_hooks* given) {
  if (!have_zygote()) return nullptr;
  brood_zygote_hooks hooks{};
  if (given != nullptr) {
    if (given->size == 0) the_zygote->fail("brood_zygote_hooks.size is not set");
    std::memcpy(&hooks, given, std::min(given->size, sizeof hooks));
  }
  const brood_job* job = the_zygote->serve(hooks);
  if (hooks.in_child != nullptr) hooks.in_child(hooks.context);
  return job;
}

const char* brood_zygote_error() { return brood::zygote::last_error; }

void brood_zygote_fail(const char* message) {
  if (the_zygote != nullptr) the_zygote->fail(message);
  brood::log("{}", message);
  exit(1);
}

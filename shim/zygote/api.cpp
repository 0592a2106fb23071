// The C interface of <brood/zygote.h>.

#include <brood/zygote.h>
#include <pthread.h>

#include <algorithm>
#include <cstdlib>
#include <cstring>

#include "base/base64.h"
#include "base/log.h"
#include "base/text.h"
#include "shim/zygote/zygote.h"

namespace brood::zygote {
namespace {

// Null in a program that no daemon started, and in a job.
Zygote* the_zygote = nullptr;
// Set in place of it in a program that runs under `invoke-with`.
message::ColdStart* cold_start = nullptr;
pthread_t main_thread;
char last_error[1024];

// Never destroyed: a job may use its data to the very end.
Preloads& the_preloads() {
  static auto* preloads = new Preloads();
  return *preloads;
}

void set_error(std::string_view text) {
  last_error[text.copy(last_error, sizeof last_error - 1)] = '\0';
}

bool have_zygote() {
  if (the_zygote == nullptr) {
    set_error("this program is a zygote: name it in a config, and run `brood serve`");
  }
  return the_zygote != nullptr;
}

Result<> start_cold(const char* encoded) {
  std::string bytes = from_base64(encoded).value_or("");
  wire::Reader reader(bytes, {});
  cold_start = new message::ColdStart();
  reader.get(*cold_start);
  if (!reader.finished()) return fail("the wrapper changed {}", message::kColdStartVariable);
  unsetenv(message::kColdStartVariable);
  return the_preloads().take(cold_start->welcome);
}

const brood_job* serve_cold(const brood_zygote_hooks& hooks) {
  // The hooks come in the order that they have in a fork.
  for (auto hook : {hooks.before_fork, hooks.in_spare}) {
    if (hook != nullptr) hook(hooks.context);
  }
  auto* argv = new std::vector(c_strings(cold_start->argv));
  auto* job = new brood_job{static_cast<int>(cold_start->argv.size()), argv->data(), environ};
  if (hooks.check_job != nullptr) hooks.check_job(hooks.context, job);
  return job;
}

const brood_job* serve_warm(const brood_zygote_hooks& hooks) {
  main_thread = pthread_self();
  for (Zygote* zygote = the_zygote;;) {
    if (const brood_job* job = zygote->serve(hooks)) return job;
    the_zygote = zygote;  // this is a child zygote, which the fork handler took for a job
    if (hooks.in_parent != nullptr) hooks.in_parent(hooks.context);
    if (hooks.preload_more != nullptr) {
      hooks.preload_more(hooks.context);
    } else if (the_preloads().entries()[0] != nullptr) {
      zygote->fail("its program has no preload_more hook, so it cannot preload");
    }
  }
}

// A thread of the preload's may fork too, for reasons of its own.
void tell_forker(Zygote* zygote, void (Forker::*handler)()) {
  if (zygote != nullptr && zygote->forker() != nullptr &&
      pthread_equal(pthread_self(), main_thread)) {
    (zygote->forker()->*handler)();
  }
}

// Runs before main, so that the program's own preloading has no effective capability either.
__attribute__((constructor(1000))) void attach_to_daemon() {
  if (const char* encoded = getenv(message::kColdStartVariable)) {
    if (Result<> started = start_cold(encoded); !started) {
      brood_zygote_fail(started.error().message.c_str());
    }
    return;
  }
  const char* variable = getenv(message::kZygoteFdVariable);
  if (variable == nullptr) return;
  Result<Zygote*> attached = Zygote::attach(to_number<int>(variable).value_or(-1), the_preloads());
  if (!attached) {
    log("zygote: {}", attached.error().message);
    _exit(1);
  }
  the_zygote = *attached;
  unsetenv(message::kZygoteFdVariable);
  pthread_atfork([] { tell_forker(the_zygote, &Forker::on_forking); },
                 [] { tell_forker(the_zygote, &Forker::on_forked); },
                 [] { tell_forker(std::exchange(the_zygote, nullptr), &Forker::on_forked_child); });
}

}  // namespace
}  // namespace brood::zygote

using brood::zygote::cold_start;
using brood::zygote::have_zygote;
using brood::zygote::the_preloads;
using brood::zygote::the_zygote;

const char* const* brood_zygote_preloads() { return the_preloads().entries(); }

void brood_zygote_preloading(size_t entry) {
  if (the_zygote != nullptr) the_zygote->preloading(entry);
}

void brood_zygote_preload_failed(size_t entry, const char* message) {
  if (!the_preloads().is_optional(entry)) brood_zygote_fail(message);
  if (the_zygote != nullptr) the_zygote->skip(entry, message);
}

void brood_zygote_warn(const char* message) {
  if (the_zygote != nullptr) the_zygote->warn({message});
}

void brood_zygote_describe_thread(int id, const char* name, const char* library, int dispensable) {
  if (the_zygote == nullptr) return;
  the_zygote->cleanliness().describe(
      id, {.name = name, .library = library, .is_dispensable = dispensable != 0});
}

const void* brood_zygote_data(const char* name, size_t* size) {
  const std::string_view* data = the_preloads().find_data(name);
  if (size != nullptr) *size = data != nullptr ? data->size() : 0;
  if (data != nullptr) return data->data();
  brood::zygote::set_error(fmt::format("no preload-data file is named '{}'", name));
  return nullptr;
}

const char* const* brood_zygote_data_names() { return the_preloads().data_names(); }

int brood_zygote_share(const char* path) {
  if (cold_start != nullptr) return 0;  // the warm zygote has shared it
  if (!have_zygote()) return -1;
  brood::Result<> shared = the_zygote->share(path);
  if (!shared) brood::zygote::set_error(shared.error().message);
  return shared ? 0 : -1;
}

const brood_job* brood_zygote_serve(const brood_zygote_hooks* given) {
  if (cold_start == nullptr && !have_zygote()) return nullptr;
  brood_zygote_hooks hooks{};
  if (given != nullptr) {
    if (given->size == 0) brood_zygote_fail("brood_zygote_hooks.size is not set");
    std::memcpy(&hooks, given, std::min(given->size, sizeof hooks));
  }
  const brood_job* job =
      cold_start != nullptr ? brood::zygote::serve_cold(hooks) : brood::zygote::serve_warm(hooks);
  if (hooks.in_child != nullptr) hooks.in_child(hooks.context);
  return job;
}

const char* brood_zygote_error() { return brood::zygote::last_error; }

void brood_zygote_fail(const char* message) {
  if (the_zygote != nullptr) the_zygote->fail(message);
  brood::log("{}", message);
  exit(1);
}

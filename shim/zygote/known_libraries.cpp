#include "shim/zygote/known_libraries.h"

#include <dlfcn.h>
#include <link.h>
#include <unistd.h>

#include <algorithm>
#include <cstdlib>
#include <string>
#include <vector>

#include "base/paths.h"
#include "base/process.h"
#include "base/text.h"

namespace brood::zygote {
namespace {

// tests/libraries/table.py has a case for each entry. The first that matches counts.
// clang-format off
constexpr KnownThread kThreads[] = {
    // An allocator's, which gives memory back in the background.
    {"", "jemalloc_bg_thd", ""},
    // With these settings they would wait for their pools.
    {"libomp", "", "a job would wait for it for ever; call OpenMP only from the preload's main thread",
     "kmp_init_at_fork=false"},
    {"tokenizers", "", "a job would wait for it for ever; leave TOKENIZERS_PARALLELISM unset",
     "tokenizers_parallelism=true"},
    // These notice a fork, and make their pools anew.
    {"libarrow", "", ""},
    {"libomp", "", ""},
    {"numexpr", "", ""},
    // These do without their pools, on one thread.
    {"onnxruntime", "", ""},
    {"tokenizers", "", ""},
    {"libtbb", "", ""},
    // It deletes spilled files, which end with the job anyway.
    {"polars", "polars-ooc-clea", ""},
    {"polars", "", "a job would wait for it for ever; import polars in the preload, but run "
                   "queries only in jobs"},
    {"zmq", "", "its context would be of no use in a job; make the context in the job, or end "
                "it in the preload"},
    {"jaxlib", "", "a job would wait for it for ever; import jax in the preload, but make arrays "
                   "and compute only in jobs"},
};
// clang-format on

struct KnownFunction {
  enum When : uint8_t { kBeforeForking, kInFork };
  When when;
  std::string_view library;  // a part of its file's name
  const char* symbol;
  int argument;  // the first; any second is null
};

constexpr KnownFunction kFunctions[] = {
    {KnownFunction::kBeforeForking, "libgomp", "omp_pause_resource_all", 1},  // softly
    // scikit-learn tells these two not to notice a fork. Only a hard pause ends their threads.
    {KnownFunction::kBeforeForking, "libomp", "omp_pause_resource_all", 2},
    {KnownFunction::kBeforeForking, "libiomp5", "omp_pause_resource_all", 2},
    {KnownFunction::kInFork, "sqlite", "sqlite3_randomness", 0},  // asking for no bytes resets it
};

constexpr std::string_view kCoroutines = "_greenlet.";

struct Found {
  const KnownFunction* known;
  void (*function)(int, void*);

  bool operator==(const Found&) const = default;
};

// Never destroyed, like the libraries.
std::vector<Found>& found_functions() {
  static auto* found = new std::vector<Found>();
  return *found;
}

std::vector<std::string> loaded_files() {
  std::vector<std::string> files;
  auto add = [](dl_phdr_info* object, size_t /*size*/, void* into) {
    static_cast<std::vector<std::string>*>(into)->emplace_back(object->dlpi_name);
    return 0;
  };
  dl_iterate_phdr(add, &files);
  return files;
}

bool is_set(std::string_view setting) {
  return std::ranges::any_of(
      own_environment(), [&](const std::string& entry) { return lower_case(entry) == setting; });
}

void call_found(KnownFunction::When when) {
  for (const Found& found : found_functions()) {
    if (found.known->when == when) found.function(found.known->argument, nullptr);
  }
}

}  // namespace

void set_known_variables() {
  // LLVM's OpenMP keeps its usual locks in a table, which it empties in a fork. OpenBLAS goes on
  // using one, and crashes. A lock of this kind lies in its owner's memory.
  setenv("KMP_LOCK_KIND", "futex", 0);
}

const KnownThread* find_known_thread(std::string_view library, std::string_view name) {
  const KnownThread* found = std::ranges::find_if(kThreads, [&](const KnownThread& known) {
    return library.find(known.library) != std::string_view::npos && name.starts_with(known.name) &&
           (known.only_with.empty() || is_set(known.only_with));
  });
  return found == std::end(kThreads) ? nullptr : found;
}

void settle_known_libraries() {
  // LLVM's OpenMP notes here that it is loaded.
  unlink(fmt::format("/dev/shm/__KMP_REGISTERED_LIB_{}_{}", getpid(), getuid()).c_str());

  // Looked up by name, since this code is also linked into static programs, which have no dlopen.
  auto* open_library = reinterpret_cast<decltype(&dlopen)>(dlsym(RTLD_DEFAULT, "dlopen"));
  if (open_library == nullptr) return;
  // A process may hold several copies of one library, since packages bring their own.
  for (const std::string& file : loaded_files()) {
    // One library may go by the name of another, as LLVM's OpenMP does by GNU's.
    std::string name = name_of(real_path(file).value_or(file));
    for (const KnownFunction& known : kFunctions) {
      if (name.find(known.library) == std::string::npos) continue;
      void* library = open_library(file.c_str(), RTLD_LAZY | RTLD_NOLOAD);
      void* symbol = library != nullptr ? dlsym(library, known.symbol) : nullptr;
      Found found{&known, reinterpret_cast<decltype(Found::function)>(symbol)};
      if (symbol != nullptr && std::ranges::count(found_functions(), found) == 0) {
        found_functions().push_back(found);
      }
    }
  }
  dlerror();  // a job is not to find ours
}

bool has_known_coroutines() {
  return std::ranges::any_of(loaded_files(), [](const std::string& file) {
    return name_of(file).starts_with(kCoroutines);
  });
}

void stop_known_pools() { call_found(KnownFunction::kBeforeForking); }

void reseed_known_generators() { call_found(KnownFunction::kInFork); }

}  // namespace brood::zygote

// brood-native: the zygote of the kind `native`. It preloads plugins; each job calls into one.
// See <brood/plugin.h>.
//
// It runs under a uid of its own, with capabilities that are permitted but not effective, so it is
// as powerful as root. It trusts the daemon, and every plugin that the config preloads. Everything
// after brood_zygote_serve runs in a fork, inside the sandbox, as the job.
//
// Keeping a library that one job named would make the next such job quicker. It would also run a
// stranger's constructors with those capabilities, so such a library is loaded only in the job.

#include <brood/zygote.h>
#include <dlfcn.h>
#include <link.h>
#include <unistd.h>

#include <cerrno>
#include <cstdlib>

#include "base/log.h"
#include "base/paths.h"
#include "base/text.h"
#include "shim/zygote/native/exit_pages.h"

namespace brood {
namespace {

using Hook = void (*)();
using EntryPoint = int (*)(int, char**);

struct Plugin {
  std::string path;
  std::string name;
  void* library;
  EntryPoint main;
  Hook before_fork, in_parent, in_spare, in_child;
};
using Plugins = std::vector<Plugin>;

// Never freed: a job's exit has better things to do.
struct Preloaded {
  Plugins plugins;
  ExitPages exit_pages;
};

// dlsym also searches the libraries that this one needs, whose hooks are not this plugin's.
template <class Function>
Function own_symbol(void* library, const char* name) {
  void* symbol = dlsym(library, name);
  link_map* own = nullptr;
  void* holder = nullptr;
  Dl_info ignored;
  if (symbol == nullptr || dlinfo(library, RTLD_DI_LINKMAP, &own) != 0 ||
      dladdr1(symbol, &ignored, &holder, RTLD_DL_LINKMAP) == 0 || holder != own) {
    return nullptr;
  }
  return reinterpret_cast<Function>(symbol);
}

Result<Plugin> preload(const std::string& path, const Plugins& earlier) {
  for (const Plugin& other : earlier) {
    if (other.name == name_of(path)) return fail("{} has the same file name", other.path);
  }
  void* library = dlopen(path.c_str(), RTLD_NOW | RTLD_LOCAL);
  if (library == nullptr) return fail("{}", dlerror());
  if (auto hook = own_symbol<int (*)()>(library, "brood_preload")) {
    if (int status = hook(); status != 0) return fail("brood_preload returned {}", status);
  }
  return Plugin{path,
                name_of(path),
                library,
                own_symbol<EntryPoint>(library, "brood_main"),
                own_symbol<Hook>(library, "brood_before_fork"),
                own_symbol<Hook>(library, "brood_in_parent"),
                own_symbol<Hook>(library, "brood_in_spare"),
                own_symbol<Hook>(library, "brood_in_child")};
}

void preload_all(void* context) {
  auto& [plugins, exit_pages] = *static_cast<Preloaded*>(context);
  const char* const* entries = brood_zygote_preloads();
  for (size_t i = 0; entries[i] != nullptr; ++i) {
    brood_zygote_preloading(i);
    Result<Plugin> plugin = preload(entries[i], plugins);
    if (plugin) {
      plugins.push_back(*plugin);
    } else {
      brood_zygote_preload_failed(i, plugin.error().message.c_str());
    }
  }
  exit_pages = ExitPages::find();
}

template <Hook Plugin::*kHook, bool kReversed = false>
void call_each(void* context) {
  const Plugins& plugins = static_cast<Preloaded*>(context)->plugins;
  for (size_t i = 0; i < plugins.size(); ++i) {
    if (Hook hook = plugins[kReversed ? plugins.size() - 1 - i : i].*kHook) hook();
  }
}

void in_spare(void* context) {
  call_each<&Plugin::in_spare>(context);
  static_cast<Preloaded*>(context)->exit_pages.populate();
}

// Exits as a shell does: 127 for what is not there, 126 for what cannot be run.
[[noreturn]] void give_up(int status, std::string_view cause) {
  log("{}", printable(cause, 500));
  _exit(status);
}

EntryPoint find_entry_point(const Plugins& plugins, std::string_view wanted) {
  size_t colon = wanted.rfind(':');
  bool names_symbol = colon != std::string_view::npos && wanted.find('/', colon) == wanted.npos;
  std::string file(names_symbol ? wanted.substr(0, colon) : wanted);
  std::string symbol(names_symbol ? wanted.substr(colon + 1) : "brood_main");

  void* library = nullptr;
  for (const Plugin& plugin : plugins) {
    if (plugin.name != file && plugin.path != file) continue;
    if (!names_symbol && plugin.main != nullptr) return plugin.main;
    library = plugin.library;
  }
  if (library == nullptr) library = dlopen(file.c_str(), RTLD_NOW | RTLD_LOCAL);
  if (library == nullptr) {
    std::string cause = dlerror();
    give_up(
        cause.starts_with(file + ": cannot open") && access(file.c_str(), F_OK) != 0 ? 127 : 126,
        cause);
  }
  auto entry = own_symbol<EntryPoint>(library, symbol.c_str());
  if (entry == nullptr) give_up(127, fmt::format("{} has no function '{}'", file, symbol));
  return entry;
}

}  // namespace
}  // namespace brood

int main() {
  using namespace brood;
  auto& preloaded = *new Preloaded();
  preload_all(&preloaded);

  brood_zygote_hooks hooks{.size = sizeof hooks,
                           .context = &preloaded,
                           .before_fork = call_each<&Plugin::before_fork, true>,
                           .in_parent = call_each<&Plugin::in_parent>,
                           .in_child = call_each<&Plugin::in_child>,
                           .in_spare = in_spare,
                           .preload_more = preload_all,
                           .reseed = call_each<&Plugin::in_spare>};
  const brood_job* job = brood_zygote_serve(&hooks);
  if (job == nullptr) brood_zygote_fail(brood_zygote_error());

  program_invocation_name = program_invocation_short_name = job->argv[0];  // for err(3) and assert
  optind = 1;
  return find_entry_point(preloaded.plugins, job->argv[0])(job->argc, job->argv);
}

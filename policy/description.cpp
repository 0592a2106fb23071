#include "policy/description.h"

#include <sys/resource.h>

#include <map>

namespace brood {
namespace {

// Keeps each key where it first stood, with its last value.
template <class T, class KeyOf>
std::vector<T> last_of_each(const std::vector<T>& values, KeyOf key_of) {
  std::vector<T> kept;
  std::map<decltype(key_of(values[0])), size_t> places;
  for (const T& value : values) {
    auto [place, is_new] = places.try_emplace(key_of(value), kept.size());
    if (is_new) kept.emplace_back();
    kept[place->second] = value;
  }
  return kept;
}

}  // namespace

Description default_description() {
  return {
      .memory = Bytes{512 << 20},
      .scratch = Bytes{256 << 20},
      .pids = 256,
      .storage = StorageMode::kWrite,
      .network = Network{},
      .seccomp = "default",
      .env = {"PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin", "HOME=/tmp",
              "LANG=C.UTF-8"},
      .workdir = "/tmp",
      .umask = 022,
      .rlimits = {{RLIMIT_CORE, 0, 0}},
      .capabilities = Capabilities{},
  };
}

std::vector<std::string> effective_env(const std::vector<std::string>& env) {
  return last_of_each(env, [](std::string_view entry) { return entry.substr(0, entry.find('=')); });
}

std::vector<Rlimit> effective_rlimits(const std::vector<Rlimit>& rlimits) {
  return last_of_each(rlimits, [](const Rlimit& limit) { return limit.resource; });
}

}  // namespace brood

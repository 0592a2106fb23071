// A libFuzzer target for each of Brood's parsers. BROOD_FUZZ names the one to run. Besides crashes,
// they look for a value that does not read back as itself.

#include <sys/mman.h>

#include <algorithm>
#include <cstdlib>
#include <nlohmann/json.hpp>

#include "base/files.h"
#include "base/log.h"
#include "base/text_file.h"
#include "policy/config.h"
#include "policy/options.h"
#include "policy/seccomp/seccomp.h"
#include "shim/oci/config.h"
#include "shim/protocol/android.h"
#include "shim/protocol/request.h"

namespace brood::fuzz {
namespace {

void require(bool holds, std::string_view what) {
  if (holds) return;
  log("not true: {}", what);
  abort();
}

void rc(std::string_view bytes) {
  Result<std::string> text = decode_text(bytes, "f.rc");
  Result<std::vector<RcLine>> lines = split_rc(text.value_or(""), "f.rc");
  if (!text || !lines) return;
  // These would have it read whatever file of the host's it thought of.
  auto names_a_file = [](const RcLine& line) {
    return line.words[0] == "import" || line.words[0] == "preload-list";
  };
  if (std::any_of(lines->begin(), lines->end(), names_a_file)) return;
  Result<Config> config = parse_config(*text, "f.rc", "/folder");
  require(config || config.error().message.starts_with("f.rc:"), "an error has its line");
}

void request(std::string_view line) {
  protocol::Request first = protocol::parse_request(line);
  if (!first.operation) return;
  std::string written = protocol::request_line(*first.operation);
  protocol::Request second = protocol::parse_request(written);
  require(second.operation && protocol::request_line(*second.operation) == written, written);
}

void android(std::string_view stream) {
  Result<std::optional<size_t>> size = protocol::android::measure_request(stream);
  if (!size || !*size) return;
  require(**size <= stream.size(), "a request lies within the stream");
  (void)protocol::android::parse_request(stream.substr(0, **size));
}

// The first byte picks the option.
void option(std::string_view bytes) {
  if (bytes.empty()) return;
  const Option& chosen = all_options()[static_cast<uint8_t>(bytes[0]) % all_options().size()];
  Description first;
  if (!set_option(first, chosen, bytes.substr(1), "/folder")) return;
  Description second;
  std::string shown = chosen.show(first).at(0);
  require(set_option(second, chosen, shown, "") && first == second, shown);
}

void profile(std::string_view text) {
  Result<Json> parsed = parse_json(text);
  if (!parsed) return;
  Result<seccomp::Filter> filter = seccomp::compile_json(*parsed, "profile", {});
  require(!filter || !filter->program.empty(), "a filter has a program");
}

void oci_config(std::string_view bytes) {
  Fd file(memfd_create("config.json", MFD_CLOEXEC));
  require(write_all(file.get(), bytes).has_value(), "the config was written");
  (void)oci::read_config(fmt::format("/proc/self/fd/{}", file.get()), "/bundle");
}

using Target = void (*)(std::string_view);

Target chosen_target() {
  constexpr std::pair<std::string_view, Target> kTargets[] = {
      {"rc", rc},         {"request", request}, {"android", android},
      {"option", option}, {"profile", profile}, {"oci", oci_config},
  };
  const char* wanted = getenv("BROOD_FUZZ");
  for (auto [name, target] : kTargets) {
    if (wanted != nullptr && name == wanted) return target;
  }
  log("set BROOD_FUZZ to the name of a folder in tests/fuzz/seeds");
  exit(2);
}

}  // namespace
}  // namespace brood::fuzz

extern "C" __attribute__((visibility("default"))) int LLVMFuzzerTestOneInput(const char* data,
                                                                             size_t size) {
  static const brood::fuzz::Target target = brood::fuzz::chosen_target();
  target({data, size});
  return 0;
}

#include "shim/zygote/cleanliness.h"

#include <sched.h>

#include <algorithm>

#include "base/files.h"
#include "base/text.h"

namespace brood::zygote {
namespace {

struct Mapping {
  std::string address;
  std::string name;
};

std::vector<std::string> other_threads() {
  auto threads = list_directory(AT_FDCWD, "/proc/self/task").value_or(std::vector<std::string>());
  std::erase(threads, std::to_string(getpid()));
  return threads;
}

// Those that are writable, or that mprotect could make so: the kernel marks them all "sh".
// A fork does not copy one that is marked "dc".
Result<std::vector<Mapping>> shared_mappings() {
  std::vector<Mapping> found;
  std::string text = TRY(read_file("/proc/self/smaps", 1 << 30));
  std::string_view heading;
  for (std::string_view line : split(text, '\n')) {
    if (heading.empty()) heading = line;
    if (!line.starts_with("VmFlags:")) continue;
    if (line.find(" sh") != std::string::npos && line.find(" dc") == std::string::npos) {
      std::string_view name = heading.substr(std::min(heading.find_first_of("/["), heading.size()));
      if (name.empty() || name.starts_with("/dev/zero")) name = "anonymous memory";
      found.push_back({std::string(heading.substr(0, heading.find('-'))), std::string(name)});
    }
    heading = {};
  }
  return found;
}

}  // namespace

void Cleanliness::blame(std::optional<uint64_t> entry) {
  for (const std::string& thread : other_threads()) origins_.try_emplace(thread, entry_);
  for (const Mapping& mapping : shared_mappings().value_or(std::vector<Mapping>())) {
    origins_.try_emplace(mapping.address, entry_);
  }
  entry_ = entry;
}

// Unsharing CLONE_THREAD changes nothing, and is refused where there is a second thread.
bool Cleanliness::has_one_thread() { return unshare(CLONE_THREAD) == 0; }

std::optional<message::Unclean> Cleanliness::find_thread() const {
  for (int waited_ms = 0; waited_ms < 500 && !has_one_thread(); ++waited_ms) usleep(1000);
  std::vector<std::string> threads = other_threads();
  if (threads.empty()) return std::nullopt;
  std::string name = read_file(fmt::format("/proc/self/task/{}/comm", threads[0])).value_or("");
  return message::Unclean{
      fmt::format("thread '{}' is still running after the fork handlers; stop it in a before-fork "
                  "hook, or start it in the job",
                  printable(trim(name))),
      entry_for(threads[0])};
}

Result<std::optional<message::Unclean>> Cleanliness::find_shared_mapping() {
  if (!statm_) statm_ = TRY(open_file("/proc/self/statm", O_RDONLY));
  char text[32] = {};
  TRY(check(pread(statm_.get(), text, sizeof text - 1, 0), "read /proc/self/statm"));
  std::string size(split(text, ' ')[0]);
  if (size == checked_size_) return std::nullopt;

  std::vector<Mapping> mappings = TRY(shared_mappings());
  if (mappings.empty()) {
    checked_size_ = size;
    return std::nullopt;
  }
  return message::Unclean{
      fmt::format("a writable shared mapping of {} would be shared by all jobs; map it private, or "
                  "open its file read-only",
                  printable(mappings[0].name)),
      entry_for(mappings[0].address)};
}

std::optional<uint64_t> Cleanliness::entry_for(const std::string& key) const {
  auto origin = origins_.find(key);
  return origin == origins_.end() ? std::nullopt : origin->second;
}

}  // namespace brood::zygote

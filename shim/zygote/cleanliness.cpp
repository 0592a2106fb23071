#include "shim/zygote/cleanliness.h"

#include "base/paths.h"
#include "base/text.h"
#include "shim/zygote/known_libraries.h"
#include "shim/zygote/open_files.h"

namespace brood::zygote {
namespace {

std::string thread_key(pid_t id) { return fmt::format("thread {}", id); }
std::string mapping_key(uintptr_t start) { return fmt::format("mapping {}", start); }
std::string descriptor_key(int number) { return fmt::format("descriptor {}", number); }

// Users know a library by the package that brought it, where there is one.
std::string library_name(std::string_view file) {
  constexpr std::string_view kPackages = "-packages/";
  size_t at = file.rfind(kPackages);
  if (at == std::string_view::npos) return name_of(file);
  std::string_view package = file.substr(at + kPackages.size());
  return std::string(package.substr(0, package.find_first_of("/.")));
}

}  // namespace

void Cleanliness::blame(std::optional<uint64_t> entry) {
  for (pid_t id : other_thread_ids()) origins_.try_emplace(thread_key(id), entry_);
  for (const SharedMapping& mapping : shared_mappings().value_or(std::vector<SharedMapping>())) {
    origins_.try_emplace(mapping_key(mapping.start), entry_);
  }
  for (int number : open_descriptors()) origins_.try_emplace(descriptor_key(number), entry_);
  entry_ = entry;
}

void Cleanliness::describe(pid_t thread, ThreadDescription description) {
  descriptions_.insert_or_assign(thread, std::move(description));
}

ThreadDescription Cleanliness::description_of(const Thread& thread) const {
  if (auto given = descriptions_.find(thread.id); given != descriptions_.end()) {
    return given->second;
  }
  std::string file = start_of(thread.id).file;
  const KnownThread* known =
      find_known_thread(library_name(file) + "/" + name_of(file), thread.name);
  return {.name = thread.name,
          .library = library_name(file),
          .remedy = std::string(known != nullptr ? known->remedy : ""),
          .is_dispensable = known != nullptr && known->remedy.empty()};
}

bool Cleanliness::is_dispensable(const Thread& thread) const {
  return description_of(thread).is_dispensable;
}

bool Cleanliness::is_indispensable(const Thread& thread) const {
  return !description_of(thread).remedy.empty();
}

message::Unclean Cleanliness::refuse(const Thread& thread) const {
  std::string remedy = description_of(thread).remedy;
  if (!remedy.empty()) return refusal(thread, remedy);
  return refusal(thread,
                 "no job would have it; make the call that starts it in the job, stop it in a "
                 "before-fork hook, or add leave-threads to the section if jobs do without it");
}

message::Unclean Cleanliness::refuse_busy(const Thread& thread) const {
  return refusal(thread,
                 "it never sleeps, so a job could inherit a lock that it holds; have the preload "
                 "wait for its work, or start it in the job");
}

message::Unclean Cleanliness::refusal(const Thread& thread, std::string_view rest) const {
  ThreadDescription about = description_of(thread);
  std::string origin = about.library.empty() ? "" : fmt::format(" in {}", printable(about.library));
  return {
      fmt::format("thread '{}' is still running{}, and {}", printable(about.name), origin, rest),
      entry_for(thread_key(thread.id))};
}

message::Unclean Cleanliness::refuse(const SharedMapping& mapping) const {
  std::string advice = "open that file in the job, or read-only in the preload";
  if (mapping.is_nameless) {
    advice = fmt::format(
        "each job gets a copy of at most {} MiB of such memory, so map it private, or in the job",
        SharedMemory::kMostBytes >> 20);
  } else if (!mapping.name.starts_with('/') || mapping.name.starts_with("/[")) {
    advice = "set it up in the job";
  }
  return {fmt::format("a writable shared mapping of {} would be shared by all jobs; {}",
                      printable(mapping.name), advice),
          entry_for(mapping_key(mapping.start))};
}

std::optional<uint64_t> Cleanliness::entry_for_descriptor(int number) const {
  return entry_for(descriptor_key(number));
}

std::optional<uint64_t> Cleanliness::entry_for(const std::string& key) const {
  auto origin = origins_.find(key);
  return origin == origins_.end() ? std::nullopt : origin->second;
}

}  // namespace brood::zygote

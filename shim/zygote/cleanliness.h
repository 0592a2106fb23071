// Judges what preloading has left behind, and words a refusal: what it is, which preload entry and
// library it comes from, and what to do about it.
#pragma once

#include <map>
#include <optional>
#include <string>

#include "shim/sandbox/messages.h"
#include "shim/zygote/shared_memory.h"
#include "shim/zygote/threads.h"

namespace brood::zygote {

// What the zygote's program has said about a thread that it knows better than the kernel does.
struct ThreadDescription {
  std::string name;
  std::string library;
  std::string remedy;
  bool is_dispensable = false;
};

class Cleanliness {
 public:
  // Threads, mappings and descriptors that appear from now on are put down to this preload entry.
  void blame(std::optional<uint64_t> entry);
  void describe(pid_t thread, ThreadDescription description);

  // Whether a fork is known to do well without this thread.
  bool is_dispensable(const Thread& thread) const;
  // Whether a fork is known to wait for it.
  bool is_indispensable(const Thread& thread) const;

  message::Unclean refuse(const Thread& thread) const;
  message::Unclean refuse_busy(const Thread& thread) const;
  message::Unclean refuse(const SharedMapping& mapping) const;
  std::optional<uint64_t> entry_for_descriptor(int number) const;

 private:
  ThreadDescription description_of(const Thread& thread) const;
  message::Unclean refusal(const Thread& thread, std::string_view rest) const;
  std::optional<uint64_t> entry_for(const std::string& key) const;

  std::optional<uint64_t> entry_;
  std::map<std::string, std::optional<uint64_t>> origins_;
  std::map<pid_t, ThreadDescription> descriptions_;
};

}  // namespace brood::zygote

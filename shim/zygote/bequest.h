// What jobs are to have of a preload's work, besides its memory: a time zone, the files in its
// home, and the files that it holds open. Each job makes its own from this record, with its own
// rights.
#pragma once

#include <optional>
#include <string>
#include <vector>

#include "shim/sandbox/messages.h"
#include "shim/zygote/cleanliness.h"
#include "shim/zygote/home.h"
#include "shim/zygote/open_files.h"

namespace brood::zygote {

class Bequest {
 public:
  // Before any preloading.
  void note_start();
  // After it. `home` may be empty.
  void take_stock(const std::string& home, const std::vector<int>& own_descriptors);
  // Forgets the descriptors that libraries close or replace as they fork.
  void keep_only(const std::vector<int>& descriptors);
  // What the operator should be told that jobs will lack.
  std::vector<message::Loss> losses(const Cleanliness& cleanliness) const;
  // All that were open after preloading.
  const std::vector<OpenFile>& open_files() const { return open_files_; }

  // In the spare, before it adopts its environment.
  void add_time_zone(std::vector<std::string>& env) const;
  // In the job, once it has its own ids and no more privilege.
  void claim(bool has_own_tmp) const;

 private:
  std::vector<std::string> changed_variables() const;

  std::vector<std::string> initial_variables_;
  std::optional<std::string> time_zone_;
  std::string home_path_;
  HomeContents home_;
  std::vector<OpenFile> open_files_;
  std::vector<OpenFile> kept_files_;
  std::vector<OpenFile> parents_files_;  // of which that zygote has told
};

}  // namespace brood::zygote

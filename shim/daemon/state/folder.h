// A folder of Brood's own, held by descriptor: whoever may rename a folder above it cannot lead
// later work elsewhere. What lies in a tenant's `files` is reached through tree.h instead.
#pragma once

#include <string>
#include <string_view>
#include <utility>
#include <vector>

#include "base/fd.h"

namespace brood::state {

class Folder {
 public:
  Folder(Fd fd, std::string path) : fd_(std::move(fd)), path_(std::move(path)) {}

  // Makes what is missing of `path`. Refuses another user's symbolic link on the way, and a folder
  // at the end that another user could change.
  static Result<Folder> open_trusted(const std::string& path);

  int fd() const { return fd_.get(); }
  // For messages.
  const std::string& path() const { return path_; }
  std::string path(std::string_view name) const;
  // For calls that take no descriptor: a path through /proc to exactly this folder's `name`.
  std::string handle(std::string_view name) const;

  // These refuse a symbolic link, and anything that another user owns or may write to.
  Result<Folder> open(const std::string& name) const;
  Result<Fd> open_file(const std::string& name, int flags) const;
  Result<std::string> read(const std::string& name) const;

  // Opens the folder `name`, first making it, for its owner alone, if it is not there.
  Result<Folder> make(const std::string& name) const;
  Result<bool> has(const std::string& name) const;
  Result<std::vector<std::string>> list() const;
  // These two are atomic, and on the disk when they return.
  Result<> write(const std::string& name, std::string_view text) const;
  Result<> move(const std::string& name, const Folder& to, const std::string& new_name) const;
  Result<> sync() const;

 private:
  Fd fd_;
  std::string path_;
};

// Whether `name` is what an interrupted Folder::write of `target` leaves.
bool is_draft_of(std::string_view target, std::string_view name);

bool in_user_namespace();

}  // namespace brood::state

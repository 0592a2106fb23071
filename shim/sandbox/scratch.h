// Scratch: one tmpfs behind every temporary place of a job, so that one size bounds them all. Each
// place is a mount of a part of it; its top stays out of reach. Made by the keeper.
#pragma once

#include <string>
#include <vector>

#include "shim/sandbox/mounts.h"
#include "shim/sandbox/root.h"

namespace brood::sandbox {

// Attaches a mount on /tmp, which every root has. Only then can others be made from it or on it.
Result<> stage(int tree);

// Where a rootfs has a symlink at `path`, removes it from the throwaway layer.
void remove_own_symlink(int root, const std::string& path);

class Scratch {
 public:
  static Result<Scratch> make(const FurnishPlan& plan);

  // A throwaway writable layer over `rootfs`, which itself is never written.
  Result<Fd> overlay(int rootfs, const std::vector<RootEntry>& entries) const;
  // Starts each account file with what the root has in its place.
  Result<> copy_accounts(int root) const;
  Result<> attach_all(int root) const;

 private:
  Result<Fd> open_upper() const;
  Result<> take_over(int rootfs, const std::string& path) const;
  Result<> add_folder(const std::string& target, mode_t mode);
  Result<> add_file(const std::string& target);
  Result<> add(std::vector<PlacedMount>& places, const std::string& target);

  Fd top_;
  std::vector<PlacedMount> folders_;
  std::vector<PlacedMount> files_;
};

}  // namespace brood::sandbox

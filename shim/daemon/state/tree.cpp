#include "shim/daemon/state/tree.h"

#include <chrono>
#include <unordered_set>

#include "base/files.h"
#include "base/text.h"

namespace brood::state {
namespace {

constexpr int kErasePasses = 8;

Result<struct statx> examine(int folder, const std::string& name) {
  struct statx info {};
  TRY(check(statx(folder, name.c_str(), AT_SYMLINK_NOFOLLOW | AT_NO_AUTOMOUNT | AT_EMPTY_PATH,
                  STATX_BASIC_STATS | STATX_BTIME | STATX_MNT_ID, &info),
            "examine {}", printable(name)));
  return info;
}

Failure moved() { return fail_code(ESTALE, "a folder moved"); }

template <class T>
bool has_gone(const Result<T>& result) {
  return !result && (result.error().code == ESTALE || result.error().code == ENOENT);
}

class Walk {
 public:
  Walk(Trail trail, Visitor& visitor) : trail_(std::move(trail)), visitor_(visitor) {}

  Result<> run(const std::string& top) {
    TRY(unless_gone(arrive(top)));
    while (!open_.empty()) {
      std::vector<std::string>& pending = open_.back().pending;
      if (pending.empty()) {
        TRY(unless_gone(depart()));
        continue;
      }
      std::string name = std::move(pending.back());
      pending.pop_back();
      TRY(unless_gone(arrive(name)));
    }
    return {};
  }

 private:
  struct OpenFolder {
    std::string name;
    struct statx info;
    std::vector<std::string> pending;
  };

  Result<> unless_gone(Result<> step) {
    return has_gone(step) ? visitor_.missed() : std::move(step);
  }

  Result<> arrive(const std::string& name) {
    int folder = TRY(trail_.folder());
    struct statx info = TRY(examine(folder, name));
    if (info.stx_attributes & STATX_ATTR_MOUNT_ROOT) return visitor_.missed();
    if (!S_ISDIR(info.stx_mode)) return visitor_.visit({folder, name, info});
    if (!TRY(visitor_.enter({folder, name, info}))) return {};
    TRY(trail_.descend(name));
    open_.push_back({name, info, {}});
    open_.back().pending = TRY(list_directory(TRY(trail_.folder()), "."));
    return {};
  }

  Result<> depart() {
    OpenFolder done = std::move(open_.back());
    open_.pop_back();
    trail_.ascend();
    int folder = TRY(trail_.folder());
    return visitor_.leave({folder, done.name, done.info});
  }

  Trail trail_;
  Visitor& visitor_;
  std::vector<OpenFolder> open_;
};

// Removes all that it can, and keeps the first reason why something stayed.
class Eraser : public Visitor {
 public:
  Result<> visit(const Entry& entry) override { return remove(entry, 0); }
  Result<> leave(const Entry& entry) override { return remove(entry, AT_REMOVEDIR); }
  Result<> missed() override {
    if (outcome_) outcome_ = fail("it holds a mount, or is still being changed");
    return {};
  }
  const Result<>& outcome() const { return outcome_; }

 private:
  Result<> remove(const Entry& entry, int flags) {
    if (unlinkat(entry.folder, entry.name.c_str(), flags) < 0 && errno != ENOENT && outcome_) {
      outcome_ = fail_errno("remove {}", printable(entry.name));
    }
    return {};
  }

  Result<> outcome_;
};

class Measurer : public Visitor {
 public:
  Result<> visit(const Entry& entry) override {
    if (entry.info.stx_nlink < 2 || seen_.insert(entry.info.stx_ino).second) count(entry);
    return {};
  }

  // A job could keep the walk going for ever by moving or making folders ahead of it.
  Result<bool> enter(const Entry& entry) override {
    if (!seen_.insert(entry.info.stx_ino).second) return false;
    if (seen_.size() == 1) return true;
    count(entry);
    return !is_younger_than_walk(entry.info);
  }

  Usage usage() const { return usage_; }

 private:
  using Clock = std::chrono::system_clock;

  void count(const Entry& entry) {
    usage_.bytes += entry.info.stx_blocks * S_BLKSIZE;
    ++usage_.inodes;
  }

  bool is_younger_than_walk(const struct statx& info) const {
    if (!(info.stx_mask & STATX_BTIME)) return false;
    Clock::time_point born = Clock::from_time_t(info.stx_btime.tv_sec) +
                             std::chrono::nanoseconds(info.stx_btime.tv_nsec);
    return born > start_ && born <= Clock::now();
  }

  Clock::time_point start_ = Clock::now();
  std::unordered_set<uint64_t> seen_;
  Usage usage_;
};

}  // namespace

Result<Trail> Trail::start(int top) {
  Trail trail;
  trail.mount_ = TRY(examine(top, "")).stx_mnt_id;
  Fd fd = TRY(duplicate(top));
  trail.levels_.push_back({.fd = std::move(fd)});
  return trail;
}

Result<Trail::Level> Trail::open_level(int parent, const std::string& name) const {
  Fd fd(openat(parent, name.c_str(), O_PATH | O_DIRECTORY | O_NOFOLLOW | O_CLOEXEC));
  if (!fd && (errno == ENOENT || errno == ENOTDIR || errno == ELOOP)) return moved();
  if (!fd) return fail_errno("open {}", printable(name));
  struct statx info = TRY(examine(fd.get(), ""));
  if (info.stx_mnt_id != mount_) return moved();
  return Level{name, info.stx_ino, std::move(fd)};
}

// A level whose number is an odd multiple of `step` stays open for the next 2 * `step` levels.
void Trail::close_far_above(size_t depth) {
  for (size_t step = 1; 2 * step < depth && depth % step == 0; step *= 2) {
    if (depth / step % 2 == 1) levels_[depth - 2 * step].fd.reset();
  }
}

Result<> Trail::descend(const std::string& name) {
  levels_.push_back(TRY(open_level(TRY(folder()), name)));
  close_far_above(levels_.size() - 1);
  return {};
}

void Trail::ascend() {
  levels_.pop_back();
  if (levels_.size() <= lost_from_) lost_from_ = SIZE_MAX;
}

Result<int> Trail::folder() {
  if (levels_.size() > lost_from_) return moved();
  size_t depth = levels_.size() - 1;
  while (!levels_[depth].fd) --depth;
  while (++depth < levels_.size()) {
    Result<Level> again = open_level(levels_[depth - 1].fd.get(), levels_[depth].name);
    if (has_gone(again) || (again && again->inode != levels_[depth].inode)) {
      lost_from_ = depth;
      return moved();
    }
    levels_[depth] = TRY(std::move(again));
    close_far_above(depth);
  }
  return levels_.back().fd.get();
}

Result<> walk_tree(int folder, const std::string& name, Visitor& visitor) {
  return Walk(TRY(Trail::start(folder)), visitor).run(name);
}

Result<> erase_tree(int folder, const std::string& name) {
  for (int pass = 1;; ++pass) {
    Eraser eraser;
    TRY(walk_tree(folder, name, eraser));
    if (has_gone(examine(folder, name))) return {};
    if (pass == kErasePasses) return eraser.outcome();
  }
}

Result<Usage> measure_tree(int folder, const std::string& name) {
  Measurer measurer;
  TRY(walk_tree(folder, name, measurer));
  return measurer.usage();
}

}  // namespace brood::state

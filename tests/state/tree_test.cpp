#include "shim/daemon/state/tree.h"

#include <sys/mount.h>
#include <sys/resource.h>

#include "tests/state/site.h"

namespace brood::test {
namespace {

// Changes the tree once, at the first file, and notes what the walk meets.
class Meddler : public state::Visitor {
 public:
  explicit Meddler(std::function<void()> change) : change_(std::move(change)) {}
  Result<> visit(const state::Entry& entry) override {
    if (files.empty()) change_();
    files += entry.name + " ";
    return {};
  }
  Result<> missed() override {
    ++misses;
    return {};
  }

  std::string files;
  int misses = 0;

 private:
  std::function<void()> change_;
};

}  // namespace

Test(tree, one_deeper_than_any_path_or_descriptor_limit_is_measured_copied_and_removed) {
  isolated([](const TempDir& dir) {
    constexpr int kDepth = 5000;
    rlimit few{64, 64};
    ok(setrlimit(RLIMIT_NOFILE, &few));
    auto folder = must(open_state(dir));
    Storage a = must(folder->open_tenant(name("a"), {}));
    must(put(a.files.get(), "top", "linked"));
    ok(linkat(a.files.get(), "top", nest(a.files.get(), kDepth).get(), "bottom", 0));
    expect_equal(usage_of(*folder, "a").inodes, kDepth + 1U);
    must(folder->open_tenant(name("a"), Quota{{32 * kMiB}, kDepth + 1}));
    a = must(folder->open_tenant(name("a"), {}));
    Fd at = must(duplicate(a.files.get()));
    for (int level = 0; level < kDepth; ++level) at = must(open_at(at.get(), "deep", O_PATH));
    expect_equal(stat_at(at.get(), "bottom").st_ino, stat_at(a.files.get(), "top").st_ino);
    at.reset();
    must(folder->remove_tenant(name("a")));
    expect_equal(names_in(dir.path("state/tenants/.trash")), "");
  });
}

Test(tree, removal_follows_no_link) {
  isolated([](const TempDir& dir) {
    dir.write("outside/note", "kept");
    auto folder = must(open_state(dir));
    as_tenant(must(folder->open_tenant(name("a"), {})), [&] {
      ok(mkdir("shut", 0700));
      ok(symlink(dir.path("outside").c_str(), "shut/link"));
      ok(chmod("shut", 0));
      ok(chmod(".", 0));
    });
    expect_equal(usage_of(*folder, "a").inodes, 2U);
    must(folder->remove_tenant(name("a")));
    expect_equal(names_in(dir.path("state/tenants/.trash")), "");
    expect_equal(names_in(dir.path("outside")), "note");
  });
}

Test(tree, no_mount_is_crossed_and_the_next_open_finishes_the_removal) {
  isolated([](const TempDir& dir) {
    dir.write("outside/note", "kept");
    auto folder = must(open_state(dir));
    ok(mkdirat(must(folder->open_tenant(name("a"), {})).files.get(), "point", 0700));
    ok(mount(dir.path("outside").c_str(), dir.path("state/tenants/a/plain/files/point").c_str(),
             nullptr, MS_BIND, nullptr));
    expect_equal(usage_of(*folder, "a").inodes, 0U);
    expect_error(folder->open_tenant(name("a"), kSmall), "hold a mount");
    expect_error(folder->remove_tenant(name("a")), "holds a mount");
    expect_equal(must(folder->list_tenants()).size(), 0U);
    folder.reset();
    must(open_state(dir));
    expect_equal(names_in(dir.path("state/tenants/.trash")), "");
    expect_equal(names_in(dir.path("outside")), "note");
  });
}

Test(tree, a_folder_that_becomes_a_link_during_a_walk_does_not_lead_it_out) {
  TempDir dir;
  dir.write("outside/earlier", "");
  dir.write("top/sub/earlier", "");
  dir.write("top/last", "");
  Fd root = must(open_file(dir.path(), O_PATH));
  // Deep enough that the walk closes `sub`, and must find it again.
  must(put(nest(must(open_at(root.get(), "top/sub", O_PATH)).get(), 40).get(), "bottom", ""));
  ok(renameat(root.get(), "top/sub/deep", root.get(), "top/sub/z"));
  Meddler meddler([&] {
    ok(renameat(root.get(), "top/sub", root.get(), "moved"));
    ok(symlinkat("../outside", root.get(), "top/sub"));
  });
  must(state::walk_tree(root.get(), "top", meddler));
  expect_equal(meddler.files, "bottom last ");
  expect_true(meddler.misses > 0, "the walk says that it missed something");
}

}  // namespace brood::test

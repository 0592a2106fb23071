// Kills a holder before its first step on the disk, then before its second, and so on to the end.
#include <sys/ptrace.h>
#include <sys/syscall.h>
#include <sys/wait.h>

#include <csignal>
#include <filesystem>
#include <set>

#include "tests/state/site.h"

namespace brood::test {
namespace {

// Each rename is followed by a sync, so this stops on both sides of every commit.
bool is_step(pid_t pid) {
  static const std::set<uint64_t> steps = {SYS_fsync,    SYS_syncfs, SYS_mkdirat, SYS_unlinkat,
                                           SYS_renameat, SYS_write,  SYS_mount,   SYS_fchown};
  __ptrace_syscall_info call{};
  ok(ptrace(PTRACE_GET_SYSCALL_INFO, pid, sizeof call, &call));
  return call.op == PTRACE_SYSCALL_INFO_ENTRY && steps.contains(call.entry.nr);
}

// Returns false if `work` finished in fewer steps.
bool kill_before_step(int step, const std::function<void()>& work) {
  Child child([&] {
    ok(ptrace(PTRACE_TRACEME, 0, nullptr, nullptr));
    raise(SIGSTOP);
    work();
  });
  int status = 0;
  ok(waitpid(child.pid(), &status, 0));
  ok(ptrace(PTRACE_SETOPTIONS, child.pid(), nullptr, PTRACE_O_TRACESYSGOOD | PTRACE_O_EXITKILL));
  while (step > 0) {
    ok(ptrace(PTRACE_SYSCALL, child.pid(), nullptr, nullptr));
    ok(waitpid(child.pid(), &status, 0));
    if (!WIFSTOPPED(status)) {
      expect_equal(status, 0);
      return false;
    }
    if (is_step(child.pid())) --step;
  }
  ok(kill(child.pid(), SIGKILL));
  ok(waitpid(child.pid(), &status, 0));
  return true;
}

using Stage = std::function<void(StateFolder&)>;

void crash_everywhere(const Stage& prepare, const Stage& work, const Stage& inspect) {
  isolated([&](const TempDir& dir) {
    int step = 0;
    for (bool killed = true; killed;) {
      if (prepare) prepare(*must(open_state(dir)));
      killed = kill_before_step(++step, [&] { work(*must(open_state(dir))); });
      auto folder = must(open_state(dir));
      expect_equal(names_in(dir.path("state")), "format tenants");
      expect_equal(names_in(dir.path("state/tenants/.trash")), "");
      inspect(*folder);
      folder.reset();
      std::filesystem::remove_all(dir.path("state"));
    }
    expect_true(step > 5, "the work was interrupted at several steps");
  });
}

Storage fill(StateFolder& folder, const std::optional<Quota>& quota) {
  Storage storage = must(folder.open_tenant(name("a"), quota));
  ok(mkdirat(storage.files.get(), "sub", 0700));
  must(put(storage.files.get(), "sub/note", "kept"));
  return storage;
}

void crash_while_changing(const std::optional<Quota>& from, const std::optional<Quota>& to) {
  std::string files;
  crash_everywhere([&](StateFolder& folder) { files = describe(fill(folder, from)); },
                   [&](StateFolder& folder) { must(folder.open_tenant(name("a"), to)); },
                   [&](StateFolder& folder) {
                     std::optional<Quota> quota = usage_of(folder, "a").quota;
                     expect_true(quota == from || quota == to, "the quota is the old or the new");
                     expect_equal(
                         must(list_directory(AT_FDCWD, folder.tenants_path() + "/a")).size(), 2U);
                     expect_equal(describe(must(folder.open_tenant(name("a"), quota))), files);
                   });
}

}  // namespace

Test(crash, while_making_the_folder_and_a_tenant_never_shares_a_uid) {
  crash_everywhere(
      nullptr, [](StateFolder& folder) { must(folder.open_tenant(name("a"), kSmall)); },
      [](StateFolder& folder) {
        Storage b = must(folder.open_tenant(name("b"), {}));
        Storage a = must(folder.open_tenant(name("a"), kSmall));
        expect_true(a.uid != b.uid, "the uids differ");
        expect_equal(stat_at(a.files.get(), ".").st_uid, a.uid);
        expect_equal(names_in(folder.tenants_path()), ".holder .trash .uids .work a b");
      });
}

Test(crash, while_adding_a_quota_loses_nothing) { crash_while_changing({}, kSmall); }
Test(crash, while_raising_a_quota_loses_nothing) { crash_while_changing(kSmall, kLarge); }
Test(crash, while_taking_a_quota_away_loses_nothing) { crash_while_changing(kSmall, {}); }

Test(crash, while_removing_a_tenant_leaves_it_whole_or_gone) {
  std::string files;
  crash_everywhere([&](StateFolder& folder) { files = describe(fill(folder, {})); },
                   [](StateFolder& folder) { must(folder.remove_tenant(name("a"))); },
                   [&](StateFolder& folder) {
                     Storage a = must(folder.open_tenant(name("a"), {}));
                     if (a.uid == kFirstUid) {
                       expect_equal(describe(a), files);
                     } else {
                       expect_equal(usage_of(folder, "a").inodes, 0U);
                     }
                   });
}

Test(crash, a_zygote_that_is_being_replaced_is_the_old_or_the_new) {
  const state::ZygoteRecord old{"app", "py", {"json"}};
  const state::ZygoteRecord fresh{"app", "py", {"re", "/storage/app.py"}};
  crash_everywhere(
      [&](StateFolder& folder) {
        must(folder.open_tenant(name("a"), {}));
        must(folder.save_zygote(name("a"), old));
      },
      [&](StateFolder& folder) { must(folder.save_zygote(name("a"), fresh)); },
      [&](StateFolder& folder) {
        std::vector<state::ZygoteRecord> records = must(folder.list_zygotes(name("a")));
        expect_true(records == std::vector{old} || records == std::vector{fresh}, "it is whole");
        expect_equal(names_in(folder.tenants_path() + "/a/zygotes"), "app.zygote");
      });
}

}  // namespace brood::test

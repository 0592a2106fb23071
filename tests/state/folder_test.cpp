#include <sched.h>
#include <sys/mount.h>

#include <set>

#include "base/text.h"
#include "tests/state/site.h"

namespace brood::test {

Test(folder, a_tenant_keeps_its_uid_and_files_across_a_restart) {
  isolated([](const TempDir& dir) {
    for (std::string_view before : {"", "note"}) {
      auto folder = must(open_state(dir));
      Storage a = must(folder->open_tenant(name("a"), {}));
      expect_equal(a.uid, kFirstUid);
      expect_equal(must(folder->open_tenant(name("b"), {})).uid, kFirstUid + 1);
      expect_equal(names_in(dir.path("state/tenants/a/plain/files")), before);
      as_tenant(a, [] { must(put(AT_FDCWD, "note", "kept")); });
    }
  });
}

Test(folder, a_given_folder_keeps_its_mode_while_tenants_are_private) {
  isolated([](const TempDir& dir) {
    ok(mkdir(dir.path("state").c_str(), 0700));
    ok(chmod(dir.path("state").c_str(), 02751));
    umask(0);
    auto folder = must(open_state(dir));
    struct stat files = stat_at(must(folder->open_tenant(name("a"), {})).files.get(), ".");
    expect_equal(files.st_mode & ALLPERMS, 0700U);
    expect_equal(files.st_uid, kFirstUid);
    expect_equal(files.st_gid, kFirstUid);
    expect_equal(stat_at(AT_FDCWD, folder->tenants_path()).st_mode & ALLPERMS, 0700U);
    expect_equal(stat_at(AT_FDCWD, dir.path("state")).st_mode & ALLPERMS, 02751U);
  });
}

Test(folder, a_uid_is_never_given_twice_even_when_the_range_moves) {
  isolated([](const TempDir& dir) {
    auto spend = [&](uid_t first, uid_t count) -> Result<uid_t> {
      auto folder = must(open_state(dir, Holder::kDaemon, {first, count}));
      uid_t uid = TRY(folder->open_tenant(name("a"), {})).uid;
      must(folder->remove_tenant(name("a")));
      return uid;
    };
    expect_equal(must(spend(5002, 2)), 5002U);
    expect_equal(must(spend(5002, 2)), 5003U);
    expect_error(spend(5002, 2), "all 2 uids from 5002 are spent");
    expect_equal(must(spend(5001, 9)), 5001U);
    expect_equal(must(spend(5001, 9)), 5004U);
    expect_equal(names_in(dir.path("state/tenants")), ".holder .trash .uids .work");
  });
}

Test(folder, a_newer_or_damaged_folder_is_refused_and_not_touched) {
  isolated([](const TempDir& dir) {
    dir.write("state/tenants/a/plain/files/note", "kept");
    dir.write("state/tenants/.trash/1/note", "kept");
    auto expect_refusal = [&](std::string_view naming) {
      std::string before = describe(dir.path());
      expect_error(open_state(dir), naming);
      expect_error(open_state(dir, Holder::kOneShot), naming);
      expect_equal(describe(dir.path()), before);
    };
    expect_refusal("format is missing");
    dir.write("state/format", "brood-state 2\nanything\n");
    expect_refusal("format version 2");
    for (const char* text : {"", "brood-state 1", "brood-state 0\n", "brood-state 1\nmore\n"}) {
      dir.write("state/format", text);
      expect_refusal("format is damaged");
    }
    dir.write("state/format", "brood-state 1\n");
    expect_refusal(".uids: no such file");
  });
}

Test(folder, a_damaged_uid_list_stops_new_tenants_only) {
  isolated([](const TempDir& dir) {
    auto folder = must(open_state(dir));
    must(folder->open_tenant(name("a"), {}));
    for (const char* text :
         {"", "spent 1 2\n", "spent 2 1\nend\n", "spent 1 5\nspent 3 4\nend\n"}) {
      dir.write("state/tenants/.uids", text);
      expect_error(folder->open_tenant(name("b"), {}), ".uids is damaged");
      expect_equal(must(folder->open_tenant(name("a"), {})).uid, kFirstUid);
    }
  });
}

Test(folder, a_wrong_record_costs_no_file_and_no_other_tenant) {
  isolated([](const TempDir& dir) {
    must(put(must(must(open_state(dir))->open_tenant(name("a"), {})).files.get(), "note", "kept"));
    for (const char* text : {"", "uid x\n", "uid 4294967295\n", "uid 700000\nquota 4096 1\n"}) {
      dir.write("state/tenants/a/record", text);
      auto folder = must(open_state(dir));
      expect_error(folder->open_tenant(name("a"), {}), "state/tenants/a/");
      must(folder->open_tenant(name("b"), {}));
      expect_equal(must(read_file(dir.path("state/tenants/a/plain/files/note"))), "kept");
    }
    must(must(open_state(dir))->remove_tenant(name("a")));
  });
}

Test(folder, one_that_others_could_tamper_with_is_refused) {
  isolated([](const TempDir& dir) {
    std::string state = dir.path("state");
    ok(mkdir(state.c_str(), 0755));
    ok(chown(state.c_str(), kStranger, 0));
    expect_error(open_state(dir), "belongs to another user (uid 699999)");
    ok(chown(state.c_str(), 0, 0));
    ok(chmod(state.c_str(), 01777));
    expect_error(open_state(dir), "other users may write");
    ok(chmod(state.c_str(), 0755));
    ok(mkdir(dir.path("elsewhere").c_str(), 0755));
    for (const char* planted : {"state/tenants", "state/format"}) {
      ok(symlink("../elsewhere", dir.path(planted).c_str()));
      expect_error(open_state(dir), "is a symbolic link");
      ok(unlink(dir.path(planted).c_str()));
    }
    expect_equal(names_in(dir.path("elsewhere")), "");
  });
}

Test(folder, a_link_on_the_way_is_followed_only_if_it_is_ours) {
  isolated([](const TempDir& dir) {
    ok(mkdir(dir.path("real").c_str(), 0755));
    ok(symlink("real", dir.path("link").c_str()));
    auto open = [&] { return StateFolder::open(dir.path("link/x/y"), Holder::kDaemon, kUids); };
    ok(lchown(dir.path("link").c_str(), kStranger, 0));
    expect_error(open(), "symbolic link of another user");
    expect_equal(names_in(dir.path("real")), "");
    ok(lchown(dir.path("link").c_str(), 0, 0));
    expect_equal(must(open())->tenants_path(), dir.path("real/x/y/tenants"));
  });
}

Test(folder, a_daemon_shares_it_with_nobody) {
  isolated([](const TempDir& dir) {
    auto folder = must(open_state(dir));
    expect_error(open_state(dir), "in use by another daemon");
    expect_error(open_state(dir, Holder::kOneShot), "send the job to that daemon");
    folder.reset();
    folder = must(open_state(dir, Holder::kOneShot));
    expect_error(open_state(dir), "in use by one-shot jobs");
  });
}

Test(folder, racing_one_shot_holders_agree_on_every_uid) {
  isolated([](const TempDir& dir) {
    constexpr int kHolders = 8;
    std::vector<Child> holders;
    holders.reserve(kHolders);
    for (int i = 0; i < kHolders; ++i) {
      holders.emplace_back([&] {
        auto folder = must(open_state(dir, Holder::kOneShot));
        for (const std::string& tenant : {std::string("shared"), fmt::format("own{}", i)}) {
          Storage storage = must(folder->open_tenant(name(tenant), kSmall));
          as_tenant(storage, [&] { must(put(AT_FDCWD, std::to_string(i), "x")); });
        }
      });
    }
    for (Child& holder : holders) holder.join();
    auto folder = must(open_state(dir));
    std::set<uid_t> uids;
    for (const TenantUsage& usage : must(folder->list_tenants())) uids.insert(usage.uid);
    expect_equal(uids.size(), kHolders + 1U);
    expect_equal(*uids.rbegin(), kFirstUid + kHolders);
    expect_equal(usage_of(*folder, "shared").inodes, uint64_t{kHolders});
  });
}

Test(folder, a_one_shot_holder_cannot_remove_a_tenant_that_another_uses) {
  isolated([](const TempDir& dir) {
    auto folder = must(open_state(dir, Holder::kOneShot));
    must(folder->open_tenant(name("a"), {}));
    Child([&] {
      expect_error(must(open_state(dir, Holder::kOneShot))->remove_tenant(name("a")), "in use");
    }).join();
    must(folder->remove_tenant(name("a")));
    expect_error(folder->remove_tenant(name("a")), "no tenant named a");
  });
}

Test(folder, in_a_user_namespace_only_a_quota_is_refused) {
  isolated([](const TempDir& dir) {
    ok(unshare(CLONE_NEWUSER | CLONE_NEWNS));
    must(write_file_at(AT_FDCWD, "/proc/self/setgroups", "deny"));
    must(write_file_at(AT_FDCWD, "/proc/self/uid_map", "0 0 1"));
    must(write_file_at(AT_FDCWD, "/proc/self/gid_map", "0 0 1"));
    auto folder = must(open_state(dir, Holder::kDaemon, {0, 1}));
    expect_error(folder->open_tenant(name("a"), kSmall), "run Brood as the host's root");
    must(put(must(folder->open_tenant(name("a"), {})).files.get(), "note", "kept"));
    expect_error(folder->open_tenant(name("a"), kSmall), "run Brood as the host's root");
    expect_equal(usage_of(*folder, "a").inodes, 1U);
    must(folder->remove_tenant(name("a")));
  });
}

}  // namespace brood::test

#include <linux/posix_acl.h>
#include <sys/mount.h>
#include <sys/statvfs.h>
#include <sys/xattr.h>

#include "tests/state/site.h"

namespace brood::test {
namespace {

constexpr const char* kLargeImage = "state/tenants/a/quota-16777216-2048/image";

std::string data(uint64_t bytes) { return std::string(bytes, 'x'); }

void make_every_kind_of_file() {
  umask(0);
  must(put(AT_FDCWD, "plain", data(kMiB + 1)));
  ok(setxattr("plain", "user.colour", "red", 3, 0));
  must(put(AT_FDCWD, "setuid", "x"));
  ok(chmod("setuid", 06755));
  ok(mkdir("shut", 0700));
  ok(link("plain", "shut/second"));
  ok(link("plain", "third"));
  ok(mkfifo("pipe", 0640));
  ok(mknod("socket", S_IFSOCK | 0600, 0));
  ok(symlink("../../../../../outside", "escape"));
  ok(link("escape", "escape-again"));
  must(put(AT_FDCWD, "odd \n\xff name", ""));
  Fd sparse = must(open_file("sparse", O_WRONLY | O_CREAT, 0));
  ok(pwrite(sparse.get(), "middle", 6, 10 * kMiB));
  ok(ftruncate(sparse.get(), 20 * kMiB));
  // A version, then for each entry its tag, its permissions and an id.
  uint16_t acl[] = {2, 0, ACL_USER_OBJ, 7, 0, 0, ACL_GROUP_OBJ, 5, 0, 0, ACL_OTHER, 0, 0, 0};
  ok(setxattr("shut", "system.posix_acl_default", acl, sizeof acl, 0));
  ok(chmod("shut", 0));
  ok(chmod(".", 01711));
}

}  // namespace

Test(quota, takes_exactly_its_bytes) {
  isolated([](const TempDir& dir) {
    auto folder = must(open_state(dir));
    Storage a = must(folder->open_tenant(name("a"), kLarge));
    expect_equal(usage_of(*folder, "a").bytes, 0U);
    as_tenant(a, [] {
      expect_equal(names_in("."), "");
      expect_error(put(AT_FDCWD, "file", data(17 * kMiB)), "no space left");
      ok(unlink("file"));
      must(put(AT_FDCWD, "file", data(16 * kMiB - 8192)));
      expect_error(put(AT_FDCWD, "more", data(3 * 4096)), "no space left");
    });
    expect_true(usage_of(*folder, "a").bytes >= 16 * kMiB - 8192, "the usage is nearly the quota");
  });
}

Test(quota, takes_exactly_its_inodes) {
  isolated([](const TempDir& dir) {
    auto folder = must(open_state(dir));
    as_tenant(must(folder->open_tenant(name("a"), kSmall)), [] {
      for (uint64_t i = 0; i < kSmall.inodes; ++i) must(put(AT_FDCWD, std::to_string(i), ""));
      expect_error(put(AT_FDCWD, "more", ""), "no space left");
    });
    expect_equal(usage_of(*folder, "a").inodes, kSmall.inodes);
  });
}

Test(quota, of_any_shape_is_met_and_takes_little_of_the_host) {
  isolated([](const TempDir& dir) {
    auto folder = must(open_state(dir));
    for (Quota quota : {Quota{{1}, 1}, Quota{{kMiB}, 1'000'000}, Quota{{100 << 10}, 256},
                        Quota{{50'000 * kMiB}, 10}, Quota{{100'000 * kMiB}, 12'500'000}}) {
      struct statvfs space {};
      ok(fstatvfs(must(folder->open_tenant(name("a"), quota)).files.get(), &space));
      uint64_t blocks = (quota.bytes.count + 4095) / 4096;
      expect_true(space.f_bavail <= blocks && space.f_bavail + 1 >= blocks, "the bytes match");
      expect_equal(space.f_ffree, quota.inodes);
      expect_equal(space.f_flag & (ST_NOSUID | ST_NODEV), uint64_t{ST_NOSUID | ST_NODEV});
      std::string image =
          fmt::format("state/tenants/a/quota-{}-{}/image", quota.bytes.count, quota.inodes);
      expect_true(stat_at(AT_FDCWD, dir.path(image)).st_blocks < 64 * 2048, "the image is sparse");
    }
    expect_error(folder->open_tenant(name("a"), Quota{{UINT64_MAX}, 1}), "a quota is at most");
  });
}

Test(quota, gives_the_blocks_of_a_removed_file_back_to_the_host) {
  isolated([](const TempDir& dir) {
    auto folder = must(open_state(dir));
    Fd files =
        must(open_at(must(folder->open_tenant(name("a"), kLarge)).files.get(), ".", O_RDONLY));
    Fd image = must(open_file(dir.path(kLargeImage), O_RDONLY));
    auto taken = [&] { return stat_at(AT_FDCWD, dir.path(kLargeImage)).st_blocks * uint64_t{512}; };
    must(put(files.get(), "file", data(12 * kMiB)));
    ok(syncfs(files.get()));
    expect_true(taken() >= 12 * kMiB, "the file takes room");
    ok(unlinkat(files.get(), "file", 0));
    ok(syncfs(files.get()));
    files.reset();
    folder.reset();
    expect_released(image.get());
    expect_true(taken() < 6 * kMiB, "the room is given back");
  });
}

Test(quota, holds_on_a_host_file_system_without_quotas) {
  isolated([](const TempDir& dir) {
    ok(mount("tmpfs", dir.path().c_str(), "tmpfs", 0, "size=64m,mode=755"));
    as_tenant(must(must(open_state(dir))->open_tenant(name("a"), kSmall)), [] {
      must(put(AT_FDCWD, "file", data(3 * kMiB)));
      expect_error(put(AT_FDCWD, "more", data(2 * kMiB)), "no space left");
    });
    ok(umount2(dir.path().c_str(), MNT_DETACH));
  });
}

Test(quota, is_added_raised_lowered_and_taken_away_with_every_detail_kept) {
  isolated([](const TempDir& dir) {
    auto folder = must(open_state(dir));
    Storage a = must(folder->open_tenant(name("a"), {}));
    as_tenant(a, make_every_kind_of_file);
    std::string before = describe(a);
    for (std::optional<Quota> quota : {{kSmall}, {kLarge}, {kSmall}, std::optional<Quota>()}) {
      a = must(folder->open_tenant(name("a"), quota));
      expect_equal(describe(a), before);
      TenantUsage usage = usage_of(*folder, "a");
      expect_true(usage.quota == quota, "the quota is listed");
      expect_equal(usage.inodes, 8U);
      expect_true(usage.bytes > kMiB && usage.bytes < kMiB + 65536, "links and holes are free");
    }
    expect_equal(names_in(dir.path("state/tenants/a")), "plain record");
    expect_equal(names_in(dir.path("state/tenants/a/plain")), "files");
  });
}

Test(quota, that_is_raised_gives_a_full_tenant_the_difference) {
  isolated([](const TempDir& dir) {
    auto folder = must(open_state(dir));
    as_tenant(must(folder->open_tenant(name("a"), kSmall)), [] {
      for (uint64_t i = 1; i < kSmall.inodes; ++i) must(put(AT_FDCWD, std::to_string(i), ""));
      expect_error(put(AT_FDCWD, "file", data(5 * kMiB)), "no space left");
    });
    must(folder->open_tenant(name("a"), Quota{{kSmall.bytes.count + 4096}, kSmall.inodes}));
    as_tenant(must(folder->open_tenant(name("a"), kLarge)), [] {
      must(put(AT_FDCWD, "more", data(11 * kMiB)));
      expect_error(put(AT_FDCWD, "too much", data(2 * kMiB)), "no space left");
    });
  });
}

Test(quota, that_the_files_do_not_fit_changes_nothing) {
  isolated([](const TempDir& dir) {
    auto folder = must(open_state(dir));
    Storage a = must(folder->open_tenant(name("a"), kLarge));
    for (const char* file : {"1", "2", "3"}) must(put(a.files.get(), file, data(2 * kMiB)));
    std::string before = describe(a);
    for (Quota quota : {kSmall, Quota{kLarge.bytes, 2}}) {
      expect_error(folder->open_tenant(name("a"), quota), "do not fit");
      expect_equal(names_in(dir.path("state/tenants/a")), "quota-16777216-2048 record");
      expect_equal(describe(must(folder->open_tenant(name("a"), kLarge))), before);
    }
  });
}

Test(quota, whose_copy_the_host_has_no_room_for_changes_nothing) {
  isolated([](const TempDir& dir) {
    ok(mount("tmpfs", dir.path().c_str(), "tmpfs", 0, "size=20m,mode=755"));
    auto folder = must(open_state(dir));
    must(put(must(folder->open_tenant(name("a"), {})).files.get(), "file", data(12 * kMiB)));
    expect_error(folder->open_tenant(name("a"), kLarge), "storage of tenant a");
    expect_equal(names_in(dir.path("state/tenants/a")), "plain record");
    expect_true(get(must(folder->open_tenant(name("a"), {})), "file") == data(12 * kMiB), "kept");
    folder.reset();
    ok(umount2(dir.path().c_str(), MNT_DETACH));
  });
}

Test(quota, is_left_as_it_is_by_a_one_shot_holder) {
  isolated([](const TempDir& dir) {
    must(must(open_state(dir))->open_tenant(name("a"), kSmall));
    auto folder = must(open_state(dir, Holder::kOneShot));
    for (std::optional<Quota> asked : {{kLarge}, std::optional<Quota>()}) {
      as_tenant(must(folder->open_tenant(name("a"), asked)),
                [] { expect_error(put(AT_FDCWD, "file", data(5 * kMiB)), "no space left"); });
    }
  });
}

Test(quota, an_image_that_is_still_mounted_gets_no_second_superblock) {
  isolated([](const TempDir& dir) {
    Storage lingering = must(must(open_state(dir))->open_tenant(name("a"), kLarge));
    auto folder = must(open_state(dir));
    Storage a = must(folder->open_tenant(name("a"), kLarge));
    expect_equal(stat_at(a.files.get(), ".").st_dev, stat_at(lingering.files.get(), ".").st_dev);
    must(put(lingering.files.get(), "note", "shared"));
    expect_equal(get(a, "note"), "shared");
  });
}

Test(quota, an_unopened_tenant_is_listed_and_not_left_mounted) {
  isolated([](const TempDir& dir) {
    as_tenant(must(must(open_state(dir))->open_tenant(name("a"), kLarge)),
              [] { must(put(AT_FDCWD, "file", data(kMiB))); });
    auto folder = must(open_state(dir));
    expect_equal(usage_of(*folder, "a").bytes, kMiB);
    expect_released(must(open_file(dir.path(kLargeImage), O_RDONLY)).get());
  });
}

Test(quota, removal_frees_the_loop_device_although_a_copy_of_the_namespace_had_it) {
  isolated([](const TempDir& dir) {
    auto folder = must(open_state(dir));
    must(folder->open_tenant(name("a"), kLarge));
    Fd image = must(open_file(dir.path(kLargeImage), O_RDONLY));
    Pipe ready = must(make_pipe());
    Pipe done = must(make_pipe());
    Child sandbox([&] {
      ready.write.reset();
      done.write.reset();
      must(read_all(done.read.get()));
    });
    ready.write.reset();
    must(read_all(ready.read.get()));
    must(folder->remove_tenant(name("a")));
    expect_equal(names_in(dir.path("state/tenants/.trash")), "");
    expect_released(image.get());
    done.write.reset();
    sandbox.join();
  });
}

Test(quota, one_unmount_takes_every_image_out_of_a_copy_of_the_namespace) {
  isolated([](const TempDir& dir) {
    auto folder = must(open_state(dir));
    must(folder->open_tenant(name("a"), kSmall));
    must(folder->open_tenant(name("b"), kSmall));
    Child([&] {
      expect_contains(must(read_file("/proc/self/mountinfo")), dir.path("state/tenants/b/"));
      ok(umount2(folder->tenants_path().c_str(), MNT_DETACH));
      expect_equal(must(read_file("/proc/self/mountinfo")).find(dir.path()), std::string::npos);
    }).join();
  });
}

Test(quota, a_damaged_image_is_reported_and_kept) {
  isolated([](const TempDir& dir) {
    must(must(open_state(dir))->open_tenant(name("a"), kLarge));
    Fd image = must(open_file(dir.path(kLargeImage), O_RDWR));
    expect_released(image.get());
    must(write_all(image.get(), data(4096)));
    auto folder = must(open_state(dir));
    expect_error(folder->open_tenant(name("a"), kLarge), "the image is damaged");
    expect_error(folder->open_tenant(name("a"), {}), "the image is damaged");
    expect_equal(names_in(dir.path("state/tenants/a")), "quota-16777216-2048 record");
  });
}

}  // namespace brood::test

// Version 1, spelled out from docs/state.md. Add to these tests, but never adapt them to the code.
#include <cstdlib>

#include "tests/state/site.h"

namespace brood::test {
namespace {

constexpr const char* kVersionOne = R"(
  set -e
  PATH=$PATH:/usr/sbin:/sbin
  mkdir -p state/tenants/ada/plain/files state/tenants/bob/quota-8388608-50/mount root/files
  echo 'brood-state 1' >state/format
  printf 'spent 5000 5001\nspent 700000 700006\nend\n' >state/tenants/.uids
  printf 'uid 5001\n' >state/tenants/ada/record
  printf 'uid 700003\nquota 8388608 50\n' >state/tenants/bob/record
  printf 'of ada' >state/tenants/ada/plain/files/note
  printf 'of bob' >root/files/note
  chown -R 5001:5001 state/tenants/ada/plain/files
  chown -R 700003:700003 root/files
  mke2fs -q -t ext4 -b 4096 -d root state/tenants/bob/quota-8388608-50/image 16M >/dev/null
)";

void build_version_one(const TempDir& dir) {
  ok(chdir(dir.path().c_str()));
  expect_equal(system(kVersionOne), 0);
}

void expect_whole(StateFolder& folder) {
  Storage ada = must(folder.open_tenant(name("ada"), {}));
  Storage bob = must(folder.open_tenant(name("bob"), Quota{{8 * kMiB}, 50}));
  expect_equal(ada.uid, 5001U);
  expect_equal(bob.uid, 700003U);
  expect_equal(get(ada, "note"), "of ada");
  expect_equal(get(bob, "note"), "of bob");
  expect_equal(must(folder.list_tenants()).size(), 2U);
}

}  // namespace

Test(format, a_version_one_folder_made_by_hand_opens_whole) {
  isolated([](const TempDir& dir) {
    build_version_one(dir);
    auto folder = must(open_state(dir));
    expect_whole(*folder);
    expect_equal(must(folder->open_tenant(name("eve"), {})).uid, 700007U);
  });
}

Test(format, what_is_written_is_version_one) {
  isolated([](const TempDir& dir) {
    auto folder = must(open_state(dir));
    must(folder->open_tenant(name("ada"), {}));
    must(folder->open_tenant(name("bob"), Quota{{8 * kMiB}, 50}));
    ok(chdir(dir.path("state").c_str()));
    expect_equal(names_in("."), "format tenants");
    expect_equal(must(read_file("format")), "brood-state 1\n");
    expect_equal(must(read_file("tenants/.uids")), "spent 700000 700001\nend\n");
    expect_equal(must(read_file("tenants/ada/record")), "uid 700000\n");
    expect_equal(must(read_file("tenants/bob/record")), "uid 700001\nquota 8388608 50\n");
    expect_equal(names_in("tenants/ada/plain"), "files");
    expect_equal(names_in("tenants/bob/quota-8388608-50"), "image mount");
    expect_equal(names_in("tenants/bob/quota-8388608-50/mount"),
                 "ballast ballast.blocks files lost+found");
  });
}

Test(format, what_interruptions_leave_is_cleared_and_other_names_are_kept) {
  isolated([](const TempDir& dir) {
    build_version_one(dir);
    for (const char* left :
         {".new/plain/files/x", ".trash/12/plain/files/x", ".uids.7.new", "ada/record.7.new",
          "ada/quota-4096-1/image", "bob/plain/files/x", "bob/notes.txt"}) {
      dir.write(fmt::format("state/tenants/{}", left), "half");
    }
    auto folder = must(open_state(dir));
    expect_equal(names_in("state/tenants"), ".holder .trash .uids .work ada bob");
    expect_equal(names_in("state/tenants/.trash"), "");
    expect_equal(names_in("state/tenants/ada"), "plain record");
    expect_equal(names_in("state/tenants/bob"), "notes.txt quota-8388608-50 record");
    expect_whole(*folder);
  });
}

Test(format, an_added_zygote_is_a_file_beside_the_store) {
  isolated([](const TempDir& dir) {
    build_version_one(dir);
    auto folder = must(open_state(dir));
    must(folder->save_zygote(name("bob"), {"app", "py", {"json", "/storage/my 100%\xff.py"}}));
    expect_equal(must(read_file("state/tenants/bob/zygotes/app.zygote")),
                 "parent py\npreload json\npreload /storage/my%20100%25%FF.py\nend\n");
    expect_equal(must(read_file("state/format")), "brood-state 1\n");
    expect_whole(*folder);
  });
}

}  // namespace brood::test

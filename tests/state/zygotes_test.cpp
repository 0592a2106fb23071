// The records of added zygotes.
#include "tests/state/site.h"

namespace brood::test {
namespace {

using state::ZygoteRecord;
using Records = std::vector<ZygoteRecord>;

const ZygoteRecord kApp{"app", "py", {"json", "/storage/app.py"}};

Records zygotes_of_a(StateFolder& folder) { return must(folder.list_zygotes(name("a"))); }

}  // namespace

Test(zygotes, any_entry_comes_back_as_it_was_given) {
  isolated([](const TempDir& dir) {
    std::string every_byte = "/";
    for (int byte = 1; byte < 256; ++byte) every_byte += static_cast<char>(byte);
    // The second has the name of a draft of the first.
    Records records = {{"app", "py", {every_byte, "/x\nend\n", "/x\npreload y", "%41", " "}},
                       {"app.zygote.1.new", "py", {}},
                       {"big", "py", std::vector(64, "/" + std::string(1023, '\n'))}};
    {
      auto folder = must(open_state(dir));
      must(folder->open_tenant(name("a"), {}));
      for (const ZygoteRecord& record : records) must(folder->save_zygote(name("a"), record));
    }
    expect_true(zygotes_of_a(*must(open_state(dir))) == records, "they are the same");
  });
}

Test(zygotes, they_outlast_a_change_of_quota_and_go_with_their_tenant) {
  isolated([](const TempDir& dir) {
    auto folder = must(open_state(dir));
    expect_error(folder->save_zygote(name("a"), kApp), "there is no tenant named a");
    expect_equal(must(folder->forget_zygote(name("a"), "app")), false);
    expect_true(zygotes_of_a(*folder).empty() && !must(folder->has_tenant(name("a"))), "unmade");

    must(folder->open_tenant(name("a"), {}));
    must(folder->save_zygote(name("a"), kApp));
    for (std::optional<Quota> quota : {std::optional(kSmall), std::optional<Quota>()}) {
      must(folder->open_tenant(name("a"), quota));
      expect_true(zygotes_of_a(*folder) == Records{kApp}, "it is kept");
    }
    must(folder->remove_tenant(name("a")));
    must(folder->open_tenant(name("a"), {}));
    expect_equal(zygotes_of_a(*folder).size(), 0U);
  });
}

Test(zygotes, a_damaged_record_costs_only_its_zygote_and_can_be_replaced_or_removed) {
  isolated([](const TempDir& dir) {
    auto folder = must(open_state(dir));
    must(folder->open_tenant(name("a"), {}));
    must(folder->save_zygote(name("a"), kApp));
    std::string file = dir.path("state/tenants/a/zygotes/bad.zygote");
    for (const char* text :
         {"", "parent py\npreload json\n", "parent ../x\nend\n", "parent py\npreload a%2\nend\n",
          "parent py\npreload a%00\nend\n", "parent py\npreload x/y\nend\n", "parent py\nend\nx"}) {
      must(replace_file(file, text, 0600));
      must(folder->open_tenant(name("a"), {}));
      Records records = zygotes_of_a(*folder);
      expect_true(records.size() == 2 && records[0] == kApp && records[1].name == "bad", text);
      expect_contains(records[1].damage, "bad.zygote is damaged: ");
    }
    must(folder->save_zygote(name("a"), {"bad", "py"}));
    expect_equal(zygotes_of_a(*folder)[1].damage, "");

    ok(unlink(file.c_str()));
    ok(symlink("app.zygote", file.c_str()));
    expect_contains(zygotes_of_a(*folder)[1].damage, "is a symbolic link");
    expect_equal(must(folder->forget_zygote(name("a"), "bad")), true);
    expect_true(zygotes_of_a(*folder) == Records{kApp}, "the other is left");
  });
}

}  // namespace brood::test

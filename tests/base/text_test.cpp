#include "base/text.h"

#include <nlohmann/json.hpp>

#include "base/json.h"
#include "base/paths.h"
#include "base/text_file.h"
#include "tests/support/expect.h"
#include "tests/support/temp_dir.h"

namespace brood::test {

using namespace std::string_view_literals;

Test(text, a_near_miss_gets_a_suggestion_and_a_far_one_does_not) {
  expect_equal(did_you_mean("memroy", {"pids", "memory"}), " (did you mean 'memory'?)");
  expect_equal(did_you_mean("colour", {"pids", "memory"}), "");
}

Test(text, malformed_utf8_is_recognised) {
  expect_true(is_utf8("h\u00e9llo \U0001F600"), "well-formed text passes");
  for (std::string_view bad :
       {"\xC0\x80", "\xED\xA0\x80", "\xF4\x90\x80\x80", "\xE2\x82", "\x80"}) {
    expect_true(!is_utf8(bad), printable(bad));
  }
}

Test(text, a_strangers_text_cannot_drive_a_terminal) {
  expect_equal(printable("a\x1b[2J\n\xff\u00e9"), "a\\x1b[2J\\x0a\\xff\u00e9");
  expect_equal(printable("abcdef", 3), "abc...");
  expect_equal(printable("\x7f\u009b\u00a0\u2027\u2028"),
               "\\x7f\\xc2\\x9b\u00a0\u2027\\xe2\\x80\\xa8");
  expect_equal(printable(printable("\\\n")), "\\\\x0a");
}

Test(text, json_holds_no_control_character_and_loses_none) {
  Json value = "\x1b\x7f\u009b\u00e9\u2028a";
  expect_equal(json_text(value), "\"\\u001b\\u007f\\u009b\u00e9\\u2028a\"");
  expect_true(must(parse_json(json_text(value))) == value, "it reads back the same");
}

Test(text, files_read_the_same_however_they_were_saved) {
  for (std::string_view saved : {"a\nb"sv,
                                 "\xEF\xBB\xBF"
                                 "a\r\nb"sv,
                                 "a\rb"sv,
                                 "\xFF\xFE"
                                 "a\0\r\0\n\0b\0"sv,
                                 "\0a\0\n\0b"sv}) {
    expect_equal(must(decode_text(saved, "f")), "a\nb");
  }
}

Test(text, a_legacy_code_page_is_refused_with_its_line) {
  expect_error(decode_text("one\ncaf\xE9\n", "f.rc"), "f.rc:2: byte 0xe9");
}

Test(json, deep_nesting_is_refused_but_brackets_in_strings_are_not_nesting) {
  expect_error(parse_json(std::string(100000, '[')), "nested deeper");
  expect_equal(must(parse_json('"' + std::string(100, '[') + '"')).get<std::string>().size(), 100U);
}

Test(json, unicode_spaces_count_as_spaces_only_between_tokens) {
  TempDir dir;
  Json value = must(read_json_file(dir.write("f.json", "{\"a\":\u00A0\"b\u00A0\"}")));
  expect_equal(value["a"].get<std::string>(), "b\u00A0");
}

Test(paths, joining_cleans_and_containment_respects_whole_names) {
  expect_equal(join_path("/a/b", "./c//d/"), "/a/b/c/d");
  expect_equal(join_path("/a", "/x/../y"), "/x/../y");
  expect_true(is_within("/a/b", "/a") && !is_within("/ab", "/a"), "only /a/b is within /a");
}

}  // namespace brood::test

#include "policy/config.h"

#include "base/text.h"
#include "policy/option_values.h"
#include "policy/options.h"
#include "tests/support/expect.h"

namespace brood::test {
namespace {

Result<Config> parse(std::string_view text) { return parse_config(text, "f.rc", "/etc/brood"); }

std::string shown(const std::string& line) {
  Config config = must(parse("zygote exec exec\n" + line));
  const Option* option = find_option(split(line, ' ')[0]);
  return join(option->show(config.zygotes[0].options), "|");
}

std::string words_of(std::string_view text) {
  std::vector<std::string> lines;
  for (const RcLine& line : must(split_rc(text, "f.rc"))) {
    lines.push_back(fmt::format("{}:{}", line.where.line, join(line.words, "|")));
  }
  return join(lines, " ");
}

}  // namespace

Test(values, sizes_read_the_same_however_they_are_spelled) {
  for (const char* text : {"256M", "256mb", "256 MiB", "0.25G", "262144k", "268435456"}) {
    expect_equal(must(parse_bytes(text)).count, 256U << 20);
  }
}

Test(values, a_quantity_that_is_malformed_or_too_large_is_refused) {
  for (const char* text : {"", "M", "-1M", "1..5M", "1e6", "12Q", "99999999999T", "1 2", "0x10"}) {
    expect_error(parse_bytes(text), "is not a size");
  }
  expect_error(parse_bytes("1,5G"), "decimals with a point");
  expect_error(parse_duration("5"), "with a unit");
  expect_error(parse_duration("0s"), "between");
  expect_error(parse_cpu_share("0"), "number of CPUs");
  expect_error(parse_cpu_list("3-1"), "not a CPU list");
}

Test(values, durations_shares_and_signals_have_their_values) {
  expect_equal(must(parse_duration("1.5s")).count(), 1'500'000);
  expect_equal(must(parse_duration("2 min")).count(), 120'000'000);
  expect_equal(must(parse_cpu_share("0.5")).millicpus, 500U);
  expect_equal(to_string(must(parse_cpu_list("5,0,1,2"))), "0-2,5");
  for (const char* text : {"9", "KILL", "sigkill"}) expect_equal(must(parse_signal(text)), 9);
}

Test(values, a_tenants_name_is_always_one_harmless_path_component) {
  using namespace std::string_view_literals;
  for (std::string_view name : {""sv, "."sv, ".."sv, "../a"sv, "a/b"sv, "/a"sv, ".a"sv, "-a"sv,
                                "a b"sv, "a\n"sv, "a\0b"sv, "a:0"sv, "\u00e9"sv}) {
    expect_error(TenantName::parse(name), "is not a name");
  }
  expect_error(TenantName::parse(std::string(65, 'a')), "is not a name");
  expect_equal(must(TenantName::parse("Acme_1.eu-west")).str(), "Acme_1.eu-west");
}

Test(rc, comments_quotes_and_continuations_follow_init) {
  expect_equal(words_of("a b # c\n\n  # d\n e#f \"g h\" i\"j k\" \"\""), "1:a|b 4:e#f|g h|ij k|");
  expect_equal(words_of("a \\\n   b\\  \n c\nd"), "1:a|bc 4:d");
  expect_equal(words_of("a\\ b \\n\\\" 'x \\y' it's"), "1:a b|\n\"|x \\y|it's");
  expect_equal(words_of("\u00A0\ta\u00A0b"), "1:a|b");
}

Test(rc, a_broken_quote_is_reported_on_its_own_line) {
  expect_error(split_rc("a\nb \"c\nd\"", "f.rc"), "f.rc:2: the quote is never closed");
  expect_error(split_rc("a \u201Cb\u201D", "f.rc"), "f.rc:1: \u201C is a typographic quote");
}

Test(config, every_option_reads_back_as_it_was_meant) {
  const std::pair<std::string, std::string> cases[] = {
      {"memory 256 MiB", "256M"},
      {"scratch 1g", "1G"},
      {"output 0", "0"},
      {"pids 8", "8"},
      {"cpus 0.5", "0.5"},
      {"cpuset 1,0", "0-1"},
      {"timeout 1500ms", "1500ms"},
      {"cpu-time 2s", "2s"},
      {"storage read", "read"},
      {"bind ./a:/a /b:/b/:rw", "/etc/brood/a:/a:ro|/b:/b:rw"},
      {"rootfs image", "/etc/brood/image"},
      {"network /run/netns/x", "/run/netns/x"},
      {"seccomp p.json", "/etc/brood/p.json"},
      {"env A=1 \"B=x y\" C=", "A=1|B=x y|C="},
      {"workdir /storage", "/storage"},
      {"nice-name worker", "worker"},
      {"umask 27", "027"},
      {"rlimit RLIMIT_NOFILE 64 unlimited", "nofile 64 unlimited"},
      {"user nobody", "nobody"},
      {"group audio video", "audio video"},
      {"capabilities NET_RAW cap_chown", "cap_chown cap_net_raw"},
      {"priority -5", "-5"},
      {"ioprio be 7", "be 7"},
      {"oom_score_adjust 500", "500"},
      {"writepid /a b", "/a|/etc/brood/b"},
      {"seclabel u:r:app:s0", "u:r:app:s0"},
      {"invoke-with /usr/bin/time", "/usr/bin/time"},
  };
  expect_equal(std::size(cases), all_options().size());
  for (const auto& [line, wanted] : cases) expect_equal(shown(line), wanted);
}

Test(config, sections_have_their_settings_and_exec_is_always_there) {
  Config config = must(parse(R"(
zygote py python ./venv/bin/python -X utf8
    preload numpy model.py ./lib/x.py
    pool 1 4
tenant acme
    peers root 1234
    quota 100 MiB 5000
    jobs 8
)"));
  expect_equal(config.zygotes[0].name, "exec");
  const ZygoteConfig& py = config.zygotes[1];
  expect_equal(join(py.command, " "), "/etc/brood/venv/bin/python -X utf8");
  expect_equal(py.preloads[0].entry + " " + py.preloads[1].entry, "numpy /etc/brood/model.py");
  expect_equal(py.fewest_spares * 10 + py.most_spares, 14U);
  const TenantConfig& acme = config.tenants.at(must(TenantName::parse("acme")));
  expect_true(acme.peers == std::vector<uid_t>{0, 1234}, "peers");
  expect_true(acme.quota == Quota{{100 << 20}, 5000} && acme.jobs == 8U, "quota and jobs");
}

Test(config, an_exact_name_wins_and_then_the_longest_pattern) {
  Config config = must(parse("tenant ab*\ntenant *\ntenant abc\ntenant a*\ntenant b-*"));
  const std::pair<const char*, const char*> cases[] = {
      {"abc", "abc"}, {"abcd", "ab*"}, {"ab", "ab*"}, {"ac", "a*"}, {"b", "*"}, {"b-1", "b-*"}};
  for (auto [text, section] : cases) {
    TenantName name = must(TenantName::parse(text));
    expect_equal(config.find_tenant(name)->name, section);
    for (const auto& [prefix, tenant] : config.tenant_patterns) {
      expect_equal(tenant.pattern->governs(name), tenant.name == section);
    }
  }
}

Test(config, a_mistake_is_named_with_its_file_and_line) {
  const std::pair<const char*, const char*> cases[] = {
      {"zygote a exec\n\n memroy 1G", "f.rc:3: unknown option 'memroy' (did you mean 'memory'?)"},
      {"memory 1G", "f.rc:1: expected a"},
      {"zygote a pyton", "f.rc:1: unknown kind 'pyton' (did you mean 'python'?)"},
      {"zygote a", "f.rc:1: expected: zygote NAME"},
      {"zygote a program", "f.rc:1: zygote a: expected: zygote NAME program PATH"},
      {"zygote a exec\nzygote a native", "f.rc:2: zygote a is already defined at f.rc:1"},
      {"zygote exec native", "must be of the kind exec"},
      {"zygote a exec\npreload x", "f.rc:2: preload: an exec zygote cannot preload"},
      {"zygote a exec\npool 4 2", "f.rc:2: pool: the fewest is more than the most"},
      {"zygote a exec\nmemory", "f.rc:2: memory needs a value"},
      {"zygote a exec\nmemory 256", "f.rc:2: memory: '256' is less than one page; give a unit"},
      {"zygote a exec\nbind /a:b", "f.rc:2: bind: target: 'b' is not an absolute path"},
      {"zygote a exec\nbind /a:/tmp/../x", "may not hold '..'"},
      {"zygote a exec\nrlimit nofile 9 8", "the soft limit is above the hard one"},
      {"zygote a exec\ncapabilities NET_RAWW", "did you mean 'cap_net_raw'"},
      {"tenant ../a", "f.rc:1: tenant: '../a' is not a name"},
      {"tenant a\npeers no-such-user", "f.rc:2: peers: this host has no user 'no-such-user'"},
      {"tenant a\nzygotes py", "f.rc:1: tenant a: there is no zygote 'py'"},
      {"tenant a\ncapabilities CHOWN", "f.rc:2: capabilities belong in a zygote section"},
      {"tenant *-user", "f.rc:1: tenant: '*-user' is not a pattern: use one '*', at the end"},
      {"tenant a**", "'a**' is not a pattern"},
      {"tenant ../*", "f.rc:1: tenant: before the '*': '../' is not a name"},
      {"tenant a*\ntenant a*", "f.rc:2: tenant a* is already defined at f.rc:1"},
      {"tenant a*\nzygotes py", "f.rc:1: tenant a*: there is no zygote 'py'"},
      {"tenant a\nmax-tenants 5", "f.rc:2: max-tenants: it belongs in a pattern's section"},
      {"tenant a\nmax-zygotes -1", "f.rc:2: max-zygotes: "},
      {"tenant a\nidle-timeout 0s", "f.rc:2: idle-timeout: "},
      {"tenant a\npreload-timeout 5", "f.rc:2: preload-timeout: "},
  };
  for (auto [text, message] : cases) expect_error(parse(text), message);
}

}  // namespace brood::test

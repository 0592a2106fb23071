#include "tests/python/comparison.h"

#include <cstdlib>

#include "base/paths.h"
#include "base/text.h"

namespace brood::test {
namespace {

// Object addresses differ from run to run.
std::string without_addresses(std::string text) {
  for (size_t at = 0; (at = text.find(" at 0x", at)) != std::string::npos;) {
    text.erase(at, text.find_first_not_of("0123456789abcdef", at + 6) - at);
  }
  return text;
}

std::string describe(const Job& job) {
  return without_addresses(fmt::format("{} {}\nstdout: {}\nstderr: {}", job.report.text("verdict"),
                                       job.code, job.out, job.err));
}

}  // namespace

Comparison::Comparison() {
  const char* other = getenv("BROOD_TEST_PYTHON");
  base_ = other != nullptr ? other : kPython;
  packages_ = trim(shell(fmt::format(
      "{} -m venv --without-pip --system-site-packages {}; cd {}; echo venv/lib/*/site-packages",
      base_, path("venv"), path())));
  install("witness", "");
  write("work/empty", "");
}

void Comparison::install(const std::string& module, const std::string& source) const {
  write(fmt::format("{}/{}.py", packages_, module), source);
}

void Comparison::preload(const std::string& entries, const Words& interpreter_flags,
                         const std::string& other_lines) {
  command_ = Words{path("venv/bin/python")} + interpreter_flags;
  std::string both = fmt::format("  bind ./work:/work\n{}", other_lines);
  serve(
      fmt::format("zygote py python {0}\n  preload witness {1}\n{2}\n"
                  "zygote real exec\n{2}\n  bind {3}:{3}\n  bind {4}:{4}\n",
                  join(command_, " "), entries, both, path("venv"), parent_of(parent_of(base_))));
}

void Comparison::same(const std::vector<Case>& cases, Start start) const {
  std::string differences;
  for (const Case& job : cases) {
    Words flags = {"--timeout", "60s"};
    for (const std::string& variable : job.env) flags = flags + Words{"--env", variable};
    Job real = run(command_ + job.arguments, flags + Words{"--zygote", "real"}, job.input);
    Job ours = run(job.arguments, flags + Words{"--zygote", "py"}, job.input);
    bool is_cold = ours.report.text("preloaded") != "true";
    if (real.code != 125 && describe(ours) == describe(real) && is_cold == (start == kCold)) {
      continue;
    }
    differences +=
        fmt::format("\n==== {} {}\n---- wanted {}\n---- got {}\n{}", join(job.env, " "),
                    join(job.arguments, " "), describe(real), describe(ours), ours.report.text());
  }
  // Criterion cuts a long message short.
  fputs(differences.c_str(), stderr);
  expect_true(differences.empty(), "the zygote's jobs did as the interpreter does");
}

void Comparison::same_code(const Words& programs) const {
  std::vector<Case> cases;
  for (const std::string& program : programs) cases.push_back({{"-c", program}});
  same(cases);
}

bool Comparison::is_at_least(int minor_version) const {
  return std::stoi(shell(base_ + " -c 'import sys; print(sys.version_info[1])'")) >= minor_version;
}

Job Comparison::warm(const std::string& code, const Words& flags) const {
  return run({"-c", code}, flags + Words{"--zygote", "py"});
}

}  // namespace brood::test

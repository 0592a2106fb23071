// docs/tutorial.md, by the commands on the page.

#include <regex>

#include "base/files.h"
#include "base/text.h"
#include "tests/support/site.h"

namespace brood::test {
namespace {

// An `sh` block, and the `text` block that follows it. Without one, it must print nothing.
struct Lesson {
  std::string commands;
  std::string output;
};

std::vector<Lesson> lessons_of(const std::string& page) {
  std::vector<Lesson> lessons;
  std::string* block = nullptr;
  for (std::string_view line : split(page, '\n')) {
    if (line == "```sh") {
      block = &lessons.emplace_back().commands;
    } else if (line == "```text" && !lessons.empty()) {
      block = &lessons.back().output;
    } else if (line.starts_with("```")) {
      block = nullptr;
    } else if (block != nullptr) {
      *block += fmt::format("{}\n", line);
    }
  }
  return lessons;
}

// A verdict's id and figures differ from run to run, as the page says.
std::string without_figures(const std::string& output) {
  return std::regex_replace(output, std::regex(R"re(("(id|\w+_us|\w+_bytes)": )[^,\n]+)re"), "$1");
}

}  // namespace

Test(tutorial, each_command_prints_what_the_page_shows) {
  std::vector<Lesson> lessons = lessons_of(must(read_file(BROOD_SOURCE_DIR "/docs/tutorial.md")));
  expect_true(lessons.size() > 1, "the page has commands");
  // The first block clones and builds. A link to this build takes its place.
  expect_contains(lessons[0].commands, "\nmake\n");
  Site site;
  lessons[0].commands =
      fmt::format("cd '{}'; mkdir build; ln -s '{}' build/bin\n", site.path(), built("bin"));

  std::string script = "exec 2>&1; trap 'kill $(jobs -p) 2>/dev/null; wait' EXIT\n";
  for (const Lesson& lesson : lessons) script += lesson.commands + "printf '\\f'\n";
  Command reader({"timeout", "110", "bash", "-c", script}, {"BROOD_STATE=" + site.path("state")});
  std::string printed = reader.finish().out;

  std::vector<std::string_view> outputs = split(printed, '\f');
  for (size_t i = 0; i < lessons.size(); ++i) {
    const Lesson& lesson = lessons[i];
    expect_true(i + 1 < outputs.size(), "these commands ended: " + lesson.commands);
    expect_equal(lesson.commands + without_figures(std::string(outputs[i])),
                 lesson.commands + without_figures(lesson.output));
  }
}

}  // namespace brood::test

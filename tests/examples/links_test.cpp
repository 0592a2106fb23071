// What the manual points to: pages, their headings, and the source.

#include <cctype>
#include <filesystem>
#include <regex>
#include <set>

#include "base/files.h"
#include "base/text.h"
#include "tests/support/expect.h"

namespace brood::test {
namespace {

namespace fs = std::filesystem;

std::vector<fs::path> manual_pages() {
  const fs::path source = BROOD_SOURCE_DIR;
  std::vector<fs::path> folders = {source, source / "docs"};
  for (const auto& example : fs::directory_iterator(source / "examples")) {
    if (example.is_directory()) folders.push_back(example.path());
  }
  std::vector<fs::path> pages;
  for (const fs::path& folder : folders) {
    for (const auto& file : fs::directory_iterator(folder)) {
      if (file.path().extension() == ".md") pages.push_back(file.path());
    }
  }
  return pages;
}

// The lines outside blocks of code.
std::vector<std::string> prose_of(const fs::path& page) {
  std::vector<std::string> lines;
  std::string text = must(read_file(page));
  bool in_code = false;
  for (std::string_view line : split(text, '\n')) {
    if (line.starts_with("```")) in_code = !in_code;
    if (!in_code) lines.emplace_back(line);
  }
  return lines;
}

// The first group of each match.
std::vector<std::string> find_in_prose(const fs::path& page, const std::regex& pattern) {
  std::vector<std::string> found;
  for (const std::string& line : prose_of(page)) {
    for (std::sregex_iterator match(line.begin(), line.end(), pattern), end; match != end;
         ++match) {
      found.push_back(match->str(1));
    }
  }
  return found;
}

// As GitHub names them.
std::set<std::string> anchors_of(const fs::path& page) {
  std::set<std::string> anchors;
  for (const std::string& heading : find_in_prose(page, std::regex("^#+ (.*)"))) {
    std::string anchor;
    for (char letter : lower_case(heading)) {
      if (letter == ' ') letter = '-';
      if (isalnum(static_cast<unsigned char>(letter)) != 0 || letter == '-' || letter == '_') {
        anchor += letter;
      }
    }
    anchors.insert(anchor);
  }
  return anchors;
}

bool leads_somewhere(const fs::path& page, const std::string& link) {
  std::vector<std::string_view> parts = split(link, '#');
  fs::path target = parts[0].empty() ? page : page.parent_path() / parts[0];
  if (!fs::exists(target)) return false;
  return parts.size() == 1 || anchors_of(target).contains(std::string(parts[1]));
}

}  // namespace

Test(manual, every_relative_link_leads_to_a_file_and_its_heading) {
  const std::regex relative_link(R"(\]\(([^):]+)\))");
  std::string broken;
  size_t checked = 0;
  for (const fs::path& page : manual_pages()) {
    for (const std::string& link : find_in_prose(page, relative_link)) {
      ++checked;
      if (!leads_somewhere(page, link)) broken += fmt::format("{}: {}\n", page.string(), link);
    }
  }
  expect_true(checked > 0, "the manual has links");
  expect_equal(broken, "");
}

Test(manual, every_source_path_that_it_names_exists) {
  // One with capitals, such as tests/NAME, is a pattern.
  const std::regex source_path(
      R"(`((base|cgroups|docs|examples|policy|scripts|shim|tests|\.ci)/[a-z0-9_./-]*)[` ])");
  std::string missing;
  size_t checked = 0;
  for (const fs::path& page : manual_pages()) {
    for (const std::string& path : find_in_prose(page, source_path)) {
      ++checked;
      if (!fs::exists(fs::path(BROOD_SOURCE_DIR) / path)) {
        missing += fmt::format("{}: {}\n", page.string(), path);
      }
    }
  }
  expect_true(checked > 0, "the manual names source files");
  expect_equal(missing, "");
}

Test(manual, the_audit_lists_the_steps_of_specialization_in_their_order) {
  const fs::path source = BROOD_SOURCE_DIR;
  std::string code = must(read_file(source / "shim/sandbox/specialize.cpp"));
  std::vector<std::string_view> steps;
  for (const char* name : {"kPrepare", "kMoveIn", "kSpecialize"}) {
    size_t begin = code.find(fmt::format("Step {}[] = {{", name));
    expect_true(begin != std::string::npos, fmt::format("specialize.cpp has the list {}", name));
    std::vector<std::string_view> pieces =
        split(std::string_view(code).substr(begin, code.find("};", begin) - begin), '"');
    for (size_t quoted = 1; quoted < pieces.size(); quoted += 2) steps.push_back(pieces[quoted]);
  }
  std::vector<std::string> rows =
      find_in_prose(source / "docs/audit.md", std::regex(R"(^\| `([a-z]+ [^`]+)` \|)"));
  expect_equal(join(rows, "\n"), join(steps, "\n"));
}

Test(manual, the_readme_links_to_every_page) {
  const fs::path source = BROOD_SOURCE_DIR;
  std::string readme = must(read_file(source / "README.md"));
  for (const auto& file : fs::directory_iterator(source / "docs")) {
    if (file.path().extension() != ".md") continue;
    expect_contains(readme, fmt::format("(docs/{})", file.path().filename().string()));
  }
}

}  // namespace brood::test

#include "shim/daemon/plan/packages.h"

#include <md5.h>

#include <algorithm>

#include "base/files.h"
#include "base/text.h"

namespace brood::plan {
namespace {

constexpr std::string_view kSectionsOfTheHost[] = {"admin", "kernel", "net"};
constexpr size_t kDigestLength = MD5_DIGEST_STRING_LENGTH - 1;

// With its continuation lines.
std::string_view field_of(std::string_view paragraph, std::string_view name) {
  std::string label = fmt::format("\n{}:", name);
  size_t start = paragraph.starts_with(label.substr(1)) ? 0 : paragraph.find(label);
  if (start == std::string_view::npos) return {};
  start = paragraph.find(':', start) + 1;
  size_t end = paragraph.find('\n', start);
  while (end != std::string_view::npos && paragraph.substr(end).starts_with("\n ")) {
    end = paragraph.find('\n', end + 1);
  }
  return trim(paragraph.substr(start, end - start));
}

Result<std::string> read_if_present(const std::string& path) {
  Result<std::string> text = read_file(path);
  return text || text.error().code != ENOENT ? std::move(text) : "";
}

// Of all the files that a package has under /usr.
Result<std::set<std::string>> digests_of(std::string_view paragraph) {
  std::string name(field_of(paragraph, "Package"));
  if (field_of(paragraph, "Multi-Arch") == "same") {
    name += fmt::format(":{}", field_of(paragraph, "Architecture"));
  }
  std::string sums = TRY(read_if_present(fmt::format("/var/lib/dpkg/info/{}.md5sums", name)));
  std::set<std::string> digests;
  for (std::string_view line : split(sums, '\n')) digests.emplace(line.substr(0, kDigestLength));
  return digests;
}

}  // namespace

Result<PackagedSettings> PackagedSettings::read() {
  // Some packages have ucf copy their settings from templates under /usr.
  Templated templated;
  std::string registry = TRY(read_if_present("/var/lib/ucf/registry"));
  for (std::string_view line : split(registry, '\n')) {
    std::vector<std::string_view> words = split(line, '\t');
    if (words.size() == 2) templated.emplace(trim(words[0]), trim(words[1]));
  }

  PackagedSettings settings;
  std::string status = TRY(read_file(kPackageStatus));
  for (size_t start = 0; start < status.size();) {
    size_t end = std::min(status.find("\n\n", start), status.size());
    TRY(settings.add(std::string_view(status).substr(start, end - start), templated));
    start = end + 2;
  }
  return settings;
}

Result<> PackagedSettings::add(std::string_view paragraph, const Templated& templated) {
  std::string_view section = split(field_of(paragraph, "Section"), '/').back();
  if (std::ranges::count(kSectionsOfTheHost, section) > 0) return {};

  // "PATH DIGEST", and perhaps a flag. The digest is that of the package's own version.
  for (std::string_view line : split(field_of(paragraph, "Conffiles"), '\n')) {
    std::vector<std::string_view> words = split(trim(line), ' ');
    auto is_digest = [](std::string_view word) { return word.size() == kDigestLength; };
    auto digest = std::find_if(words.begin() + 1, words.end(), is_digest);
    if (digest == words.end()) continue;
    digests_[join(std::vector(words.begin(), digest), " ")].emplace(*digest);
  }

  auto [first, last] = templated.equal_range(std::string(field_of(paragraph, "Package")));
  if (first == last) return {};
  std::set<std::string> templates = TRY(digests_of(paragraph));
  for (; first != last; ++first) digests_[first->second] = templates;
  return {};
}

// MD5 is all that dpkg records. Its collisions do not help anyone to match a given digest.
bool PackagedSettings::is_stock(const std::string& path, std::string_view content) const {
  char digest[MD5_DIGEST_STRING_LENGTH];
  MD5Data(reinterpret_cast<const uint8_t*>(content.data()), content.size(), digest);
  return lists(path) && digests_.at(path).contains(digest);
}

}  // namespace brood::plan

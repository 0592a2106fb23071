// What dpkg knows of the installed packages. Those that look after the host itself, such as apt,
// ssh and systemd, are left out: a job has no use for their files.
#pragma once

#include <map>
#include <set>
#include <string>
#include <string_view>

#include "base/result.h"

namespace brood::plan {

// dpkg replaces it whenever a package is installed, upgraded or removed.
constexpr const char* kPackageStatus = "/var/lib/dpkg/status";

// The settings under /etc that packages have installed.
class PackagedSettings {
 public:
  static Result<PackagedSettings> read();

  bool lists(const std::string& path) const { return digests_.contains(path); }
  // Whether these are the bytes that its package ships, which anyone can download.
  bool is_stock(const std::string& path, std::string_view content) const;

 private:
  using Templated = std::multimap<std::string, std::string>;  // a package's name, and a path
  Result<> add(std::string_view paragraph, const Templated& templated);

  std::map<std::string, std::set<std::string>> digests_;  // by path
};

}  // namespace brood::plan

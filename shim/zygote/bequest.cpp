#include "shim/zygote/bequest.h"

#include <algorithm>

#include "base/paths.h"
#include "base/process.h"
#include "base/text.h"

namespace brood::zygote {
namespace {

constexpr std::string_view kTimeZone = "TZ=";

message::Loss loss_of(const OpenFile& file, const std::string& home) {
  std::string name = printable(file.name);
  if (!file.can_be_reopened) {
    return {fmt::format("jobs will find {} closed (descriptor {}); open it in the job", name,
                        file.number)};
  }
  if (!home.empty() && is_within(file.name, home)) {
    return {
        fmt::format("jobs will find {} closed; open it in the job, or keep it in a folder that "
                    "the section binds",
                    name)};
  }
  return {.text = fmt::format("jobs will find {0} closed, because they cannot see it; add "
                              "'bind {0}:{0}' to the section",
                              name),
          .unless_shown = file.name};
}

}  // namespace

void Bequest::note_start() { initial_variables_ = own_environment(); }

std::vector<std::string> Bequest::changed_variables() const {
  std::vector<std::string> changed = own_environment();
  std::erase_if(changed, [this](const std::string& entry) {
    return std::ranges::count(initial_variables_, entry) != 0;
  });
  return changed;
}

void Bequest::take_stock(const std::string& home, const std::vector<int>& own_descriptors) {
  for (const std::string& entry : changed_variables()) {
    if (entry.starts_with(kTimeZone)) time_zone_ = entry;
  }
  home_path_ = home;
  if (!home.empty()) home_ = HomeContents::read(home, HomeContents::kForJobs);
  open_files_ = find_open_files(own_descriptors);
  parents_files_ = std::exchange(kept_files_, open_files_);
}

void Bequest::keep_only(const std::vector<int>& descriptors) {
  std::erase_if(kept_files_, [&](const OpenFile& file) {
    return std::ranges::count(descriptors, file.number) == 0;
  });
}

std::vector<message::Loss> Bequest::losses(const Cleanliness& cleanliness) const {
  std::vector<message::Loss> losses;
  std::vector<std::string> names;
  for (const std::string& entry : changed_variables()) {
    // A name with an underscore in front is a library's note to itself.
    if (entry.starts_with(kTimeZone) || entry.starts_with('_')) continue;
    names.push_back(printable(entry.substr(0, entry.find('='))));
  }
  if (!names.empty()) {
    losses.push_back({fmt::format(
        "jobs will not inherit {}, which preloading set; give them what they need with 'env'",
        join(names, ", "))});
  }
  if (!home_.left_out().empty()) {
    losses.push_back({fmt::format(
        "jobs will not find {}: they get {} files and {} MiB of the preload's home at most; keep "
        "it in a folder that the section binds",
        printable(join_path(home_path_, home_.left_out())), HomeContents::kMostEntries,
        HomeContents::kMostBytes >> 20)});
  }
  for (const OpenFile& file : kept_files_) {
    if (std::ranges::count(parents_files_, file.name, &OpenFile::name) != 0) continue;
    losses.push_back(loss_of(file, home_path_));
    losses.back().entry = cleanliness.entry_for_descriptor(file.number);
  }
  return losses;
}

void Bequest::add_time_zone(std::vector<std::string>& env) const {
  if (!time_zone_) return;
  std::erase_if(env, [](const std::string& entry) { return entry.starts_with(kTimeZone); });
  env.push_back(*time_zone_);
}

void Bequest::claim(bool has_own_tmp) const {
  if (has_own_tmp) home_.write_to("/tmp");
  reopen(kept_files_);
}

}  // namespace brood::zygote

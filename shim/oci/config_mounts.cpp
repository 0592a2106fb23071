// The `mounts` of a configuration. The options are the specification's own list, of which libmount
// would accept the recursive and id-mapped ones and then ignore them.
#include <sys/mount.h>

#include <algorithm>

#include "base/paths.h"
#include "base/text.h"
#include "shim/oci/config.h"

namespace brood::oci {
namespace {

using Reach = Mount::Reach;

struct AttributeOption {
  std::string_view name;
  Attributes change;
};

// Each of these, and of kPropagations, is recursive with an 'r' before it.
constexpr AttributeOption kAttributes[] = {
    {"ro", {MOUNT_ATTR_RDONLY, MOUNT_ATTR_RDONLY}},
    {"rw", {MOUNT_ATTR_RDONLY, 0}},
    {"nosuid", {MOUNT_ATTR_NOSUID, MOUNT_ATTR_NOSUID}},
    {"suid", {MOUNT_ATTR_NOSUID, 0}},
    {"nodev", {MOUNT_ATTR_NODEV, MOUNT_ATTR_NODEV}},
    {"dev", {MOUNT_ATTR_NODEV, 0}},
    {"noexec", {MOUNT_ATTR_NOEXEC, MOUNT_ATTR_NOEXEC}},
    {"exec", {MOUNT_ATTR_NOEXEC, 0}},
    {"nosymfollow", {MOUNT_ATTR_NOSYMFOLLOW, MOUNT_ATTR_NOSYMFOLLOW}},
    {"symfollow", {MOUNT_ATTR_NOSYMFOLLOW, 0}},
    {"nodiratime", {MOUNT_ATTR_NODIRATIME, MOUNT_ATTR_NODIRATIME}},
    {"diratime", {MOUNT_ATTR_NODIRATIME, 0}},
    {"noatime", {MOUNT_ATTR__ATIME, MOUNT_ATTR_NOATIME}},
    {"atime", {MOUNT_ATTR__ATIME, MOUNT_ATTR_RELATIME}},
    {"relatime", {MOUNT_ATTR__ATIME, MOUNT_ATTR_RELATIME}},
    {"norelatime", {MOUNT_ATTR__ATIME, MOUNT_ATTR_STRICTATIME}},
    {"strictatime", {MOUNT_ATTR__ATIME, MOUNT_ATTR_STRICTATIME}},
    {"nostrictatime", {MOUNT_ATTR__ATIME, MOUNT_ATTR_RELATIME}},
};

constexpr Keyword<int> kPropagations[] = {{"private", MS_PRIVATE},
                                          {"shared", MS_SHARED},
                                          {"slave", MS_SLAVE},
                                          {"unbindable", MS_UNBINDABLE}};

// The kernel takes these for any file system. A bind leaves its source's as they are.
constexpr std::string_view kSuperblockOptions[] = {"async",      "sync", "dirsync", "lazytime",
                                                   "nolazytime", "mand", "nomand"};
// These ask for nothing, or for what each file system now decides by itself.
constexpr std::string_view kIdleOptions[] = {"defaults", "silent", "loud", "iversion",
                                             "noiversion"};
// An engine acts on these itself, and may still pass them on.
constexpr std::string_view kEngineOptions[] = {"z", "Z", "U", "copy", "nocopy", "notmpcopyup"};

bool is_in(std::span<const std::string_view> list, std::string_view word) {
  return std::ranges::count(list, word) > 0;
}

std::optional<int> find_propagation(std::string_view word) {
  bool recursive = word.starts_with('r');
  const auto* found =
      std::ranges::find(kPropagations, word.substr(recursive ? 1 : 0), &Keyword<int>::name);
  if (found == std::end(kPropagations)) return std::nullopt;
  return found->value | (recursive ? MS_REC : 0);
}

bool take_attribute(std::string_view word, Attributes& into) {
  const auto* found = std::ranges::find(kAttributes, word, &AttributeOption::name);
  if (found == std::end(kAttributes)) return false;
  into = {into.mask | found->change.mask, (into.value & ~found->change.mask) | found->change.value};
  return true;
}

void take_option(std::string_view word, Mount& mount) {
  if (take_attribute(word, mount.attributes)) return;
  if (word.starts_with('r') && take_attribute(word.substr(1), mount.recursive_attributes)) return;
  if (std::optional<int> propagation = find_propagation(word)) {
    mount.propagation.push_back(*propagation);
  } else if (word == "bind" || word == "rbind") {
    mount.bind = std::max(mount.bind, word == "bind" ? Reach::kTop : Reach::kWholeTree);
  } else if (word == "idmap" || word == "ridmap") {
    mount.idmap = word == "idmap" ? Reach::kTop : Reach::kWholeTree;
  } else if (word == "remount") {
    mount.remount = true;
  } else if (word == "tmpcopyup") {
    mount.copy_up = true;
  } else if (word == "copy-symlink" || word == "src-nofollow") {
    mount.follows_source = false;
    mount.copies_link |= word == "copy-symlink";
  } else if (word == "dest-nofollow") {
    mount.follows_destination = false;
  } else if (!word.empty() && !word.starts_with("x-") && !is_in(kIdleOptions, word) &&
             !is_in(kEngineOptions, word)) {
    mount.settings.emplace_back(word);
  }
}

// "uids=0-1000-10#10-2000-5;gids=0-1000-10", which is how Podman 4 passes a volume's own maps.
std::optional<IdMaps> parse_id_maps(std::string_view text) {
  IdMaps maps;
  for (std::string_view part : split(text, ';')) {
    if (!part.starts_with("uids=") && !part.starts_with("gids=")) return std::nullopt;
    for (std::string_view range : split(part.substr(5), '#')) {
      std::vector<uint32_t> numbers;
      for (std::string_view word : split(range, '-')) {
        std::optional<uint32_t> number = to_number<uint32_t>(word);
        if (!number) return std::nullopt;
        numbers.push_back(*number);
      }
      if (numbers.size() != 3) return std::nullopt;
      (part[0] == 'u' ? maps.uids : maps.gids).push_back({numbers[0], numbers[1], numbers[2]});
    }
  }
  return maps.uids.empty() || maps.gids.empty() ? std::nullopt : std::optional(maps);
}

// One entry may hold several options, as in fstab. Quotes protect the commas of an SELinux label.
Words split_options(std::string_view text) {
  Words words(1);
  bool quoted = false;
  for (char c : text) {
    if (c == '"') {
      quoted = !quoted;
    } else if (c == ',' && !quoted) {
      words.emplace_back();
    } else {
      words.back() += c;
    }
  }
  return words;
}

}  // namespace

int read_propagation(const Field& field) {
  if (field.text().empty()) return 0;
  std::optional<int> found = find_propagation(field.text());
  return found ? *found : field.keyword(kPropagations);
}

Mount read_mount(const Field& field, const std::string& bundle) {
  Mount mount{.type = field["type"].text(), .source = field["source"].text()};
  if (field["destination"].required().text().empty()) field["destination"].refuse("is empty");
  mount.destination = join_path("/", field["destination"].text());
  if (mount.type == "bind") mount.bind = Reach::kTop;
  for (const std::string& entry : field["options"].texts()) {
    for (const std::string& word : split_options(entry)) take_option(word, mount);
  }
  mount.maps = read_id_maps(field);
  for (std::string_view word : mount.settings) {
    if (!word.starts_with("idmap=")) continue;
    std::optional<IdMaps> maps = parse_id_maps(word.substr(6));
    if (!maps) field["options"].refuse("must be like idmap=uids=0-1000-10;gids=0-1000-10");
    mount.maps = maps.value_or(IdMaps());
  }
  if (!mount.maps.empty()) mount.idmap = std::max(mount.idmap, Reach::kTop);

  if (mount.idmap != Reach::kNone && (!mount.is_bind() || mount.remount)) {
    field["options"].refuse("only a new bind mount can be id-mapped");
  }
  if (mount.copy_up && mount.type != "tmpfs") field["options"].refuse("tmpcopyup needs a tmpfs");
  if (!(mount.follows_source && mount.follows_destination) && !mount.has_source()) {
    field["options"].refuse("only a new bind mount has options for symlinks");
  }
  if (mount.remount) return mount;
  if (!mount.is_bind()) {
    if (mount.type.empty()) field["type"].refuse("is missing, and this is no bind mount");
    return mount;
  }
  if (mount.source.empty()) field["source"].refuse("a bind mount needs it");
  mount.source = join_path(bundle, mount.source);
  // As with mount(8), "rw" does not open up what the host has mounted read-only.
  if ((mount.attributes.value & MOUNT_ATTR_RDONLY) == 0)
    mount.attributes.mask &= ~MOUNT_ATTR_RDONLY;
  // The kernel would pass over a misspelt "ro" in silence.
  for (const std::string& word : mount.settings) {
    if (word.find('=') != std::string::npos || is_in(kSuperblockOptions, word)) continue;
    field["options"].refuse(fmt::format("a bind mount has no option '{}'", printable(word)));
  }
  return mount;
}

Words mount_option_names() {
  Words names = {"bind",      "rbind",        "idmap",        "ridmap",       "remount",
                 "tmpcopyup", "copy-symlink", "src-nofollow", "dest-nofollow"};
  auto add_both = [&](std::string_view name) {
    names.emplace_back(name);
    names.push_back(fmt::format("r{}", name));
  };
  for (const AttributeOption& option : kAttributes) add_both(option.name);
  for (const Keyword<int>& option : kPropagations) add_both(option.name);
  names.insert(names.end(), kSuperblockOptions, std::end(kSuperblockOptions));
  names.insert(names.end(), kIdleOptions, std::end(kIdleOptions));
  std::ranges::sort(names);
  return names;
}

}  // namespace brood::oci

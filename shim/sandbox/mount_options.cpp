// libmount reads the syntax: commas, quotes and values. The words are looked up here, since it
// would accept "rro" and "idmap" and then ignore them, and blurs "rbind" with the words for
// propagation.
#include "shim/sandbox/mount_options.h"

#include <dlfcn.h>
#include <libmount/libmount.h>

#include <algorithm>
#include <span>

#include "base/text.h"

namespace brood::sandbox {
namespace {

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

using Propagation = std::pair<std::string_view, int>;
constexpr Propagation kPropagations[] = {{"private", MS_PRIVATE},
                                         {"shared", MS_SHARED},
                                         {"slave", MS_SLAVE},
                                         {"unbindable", MS_UNBINDABLE}};

// The kernel takes these for any file system. A bind leaves its source's as they are.
constexpr std::string_view kSuperblockOptions[] = {"async",      "sync", "dirsync", "lazytime",
                                                   "nolazytime", "mand", "nomand"};
// These ask for nothing, or for what each file system decides by itself.
constexpr std::string_view kIdleOptions[] = {"defaults", "silent", "loud", "iversion",
                                             "noiversion"};
// An engine acts on these itself, and may still pass them on.
constexpr std::string_view kEngineOptions[] = {"z", "Z", "U", "copy", "nocopy", "notmpcopyup"};

bool is_in(std::span<const std::string_view> list, std::string_view word) {
  return std::ranges::count(list, word) > 0;
}

bool take_attribute(std::string_view word, Attributes& into) {
  const auto* found = std::ranges::find(kAttributes, word, &AttributeOption::name);
  if (found != std::end(kAttributes)) into = into.then(found->change);
  return found != std::end(kAttributes);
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
      (part[0] == 'u' ? maps.uids : maps.gids)
          .extents.push_back({numbers[0], numbers[1], numbers[2]});
    }
  }
  return maps.uids.empty() || maps.gids.empty() ? std::nullopt : std::optional(maps);
}

Result<> take_option(std::string_view word, MountOptions& options) {
  if (take_attribute(word, options.attributes)) return {};
  if (word.starts_with('r') && take_attribute(word.substr(1), options.recursive_attributes))
    return {};
  if (std::optional<int> propagation = find_propagation(word)) {
    options.propagation.push_back(*propagation);
  } else if (word == "bind" || word == "rbind") {
    options.bind = std::max(options.bind, word == "bind" ? Reach::kTop : Reach::kWholeTree);
  } else if (word == "idmap" || word == "ridmap") {
    options.idmap = word == "idmap" ? Reach::kTop : Reach::kWholeTree;
  } else if (word.starts_with("idmap=")) {
    std::optional<IdMaps> maps = parse_id_maps(word.substr(6));
    if (!maps) return fail("must be like idmap=uids=0-1000-10;gids=0-1000-10");
    options.id_maps = *maps;
  } else if (word == "remount") {
    options.remount = true;
  } else if (word == "tmpcopyup") {
    options.copy_up = true;
  } else if (word == "copy-symlink" || word == "src-nofollow") {
    options.follows_source = false;
    options.copies_link |= word == "copy-symlink";
  } else if (word == "dest-nofollow") {
    options.follows_target = false;
  } else if (!word.empty() && !word.starts_with("x-") && !is_in(kIdleOptions, word) &&
             !is_in(kEngineOptions, word)) {
    options.settings.emplace_back(word);
  }
  return {};
}

// Engines give one option in each entry, which leaves nothing to split. So libmount is loaded only
// for an entry that needs it: with its own libraries, it would add much to every container's start.
Result<std::vector<std::string>> split_options(std::string text) {
  if (text.find_first_of(",\"") == std::string::npos) return std::vector{std::move(text)};
  static void* const library = dlopen("libmount.so.1", RTLD_NOW | RTLD_LOCAL);
  static const auto next = reinterpret_cast<decltype(&mnt_optstr_next_option)>(
      library ? dlsym(library, "mnt_optstr_next_option") : nullptr);
  if (next == nullptr) return fail("'{}' needs libmount, which cannot be loaded", printable(text));

  // It would drop an option whose quote is left open, and all that follow.
  if (std::ranges::count(text, '"') % 2 != 0) text += '"';
  std::vector<std::string> words;
  char* rest = text.data();
  char* name = nullptr;
  char* value = nullptr;
  size_t name_size = 0;
  size_t value_size = 0;
  int status = 0;
  while ((status = next(&rest, &name, &name_size, &value, &value_size)) == 0) {
    std::erase(words.emplace_back(name, value ? value + value_size : name + name_size), '"');
  }
  if (status < 0) return fail("bad mount options '{}'", printable(text));
  return words;
}

}  // namespace

Result<MountOptions> parse_mount_options(const std::vector<std::string>& entries) {
  MountOptions options;
  for (const std::string& entry : entries) {
    for (const std::string& word : TRY(split_options(entry))) TRY(take_option(word, options));
  }
  return options;
}

Result<> check_bind_settings(const MountOptions& options) {
  for (const std::string& word : options.settings) {
    if (word.find('=') != std::string::npos || is_in(kSuperblockOptions, word)) continue;
    return fail("a bind mount has no option '{}'", printable(word));
  }
  return {};
}

std::optional<int> find_propagation(std::string_view word) {
  bool recursive = word.starts_with('r');
  const auto* found =
      std::ranges::find(kPropagations, word.substr(recursive ? 1 : 0), &Propagation::first);
  if (found == std::end(kPropagations)) return std::nullopt;
  return found->second | (recursive ? MS_REC : 0);
}

std::vector<std::string> mount_option_names() {
  std::vector<std::string> names = {"bind",         "rbind",        "idmap",
                                    "ridmap",       "remount",      "tmpcopyup",
                                    "copy-symlink", "src-nofollow", "dest-nofollow"};
  auto add_both = [&](std::string_view name) {
    names.emplace_back(name);
    names.push_back(fmt::format("r{}", name));
  };
  for (const AttributeOption& option : kAttributes) add_both(option.name);
  for (const Propagation& option : kPropagations) add_both(option.first);
  names.insert(names.end(), kSuperblockOptions, std::end(kSuperblockOptions));
  names.insert(names.end(), kIdleOptions, std::end(kIdleOptions));
  std::ranges::sort(names);
  return names;
}

}  // namespace brood::sandbox

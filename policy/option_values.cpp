#include "policy/option_values.h"

#include <sys/resource.h>

#include <algorithm>
#include <iterator>

#include "base/paths.h"
#include "base/text.h"
#include "policy/rc_reader.h"

namespace brood {
namespace {

constexpr std::string_view kStorageModes[] = {"none", "read", "write"};
constexpr std::string_view kNetworkKinds[] = {"none", "outbound", "host"};
constexpr std::string_view kIoClasses[] = {"rt", "be", "idle"};
constexpr int kIoClassShift = 13;

// In the order of their numbers, which x86-64 and arm64 share.
constexpr std::string_view kResources[] = {
    "cpu",     "fsize", "data",  "stack",      "core",     "rss",  "nproc",  "nofile",
    "memlock", "as",    "locks", "sigpending", "msgqueue", "nice", "rtprio", "rttime"};
static_assert(kResources[RLIMIT_NOFILE] == "nofile" && std::size(kResources) == RLIMIT_NLIMITS);

template <size_t N>
Result<int> one_of(std::string_view text, const std::string_view (&words)[N]) {
  auto found = std::find(words, words + N, lower_case(text));
  if (found != words + N) return static_cast<int>(found - words);
  return fail("'{}' is not one of {}", printable(text), join(words, ", "));
}

// Flags and JSON have one string where an rc line has several words, so any of these parts them.
std::vector<std::string> fields_of(std::string_view text, std::string_view separators = " ,:=") {
  std::vector<std::string> fields;
  while (!text.empty()) {
    size_t end = std::min(text.find_first_of(separators), text.size());
    if (end > 0) fields.emplace_back(text.substr(0, end));
    text.remove_prefix(std::min(end + 1, text.size()));
  }
  return fields;
}

Result<uint64_t> parse_rlimit_value(std::string_view text) {
  if (text == "unlimited" || text == "infinity" || text == "-1") return RLIM_INFINITY;
  if (std::optional<uint64_t> number = to_number<uint64_t>(text)) return *number;
  if (Result<Bytes> size = parse_bytes(text)) return size->count;
  return fail("'{}' is not a number, a size or 'unlimited'", printable(text));
}

}  // namespace

Result<Bytes> parse_nonzero_bytes(std::string_view text) {
  Bytes size = TRY(parse_bytes(text));
  if (size.count >= 4096) return size;
  return fail("'{}' is less than one page; give a unit, as in 256M", printable(text));
}

Result<StorageMode> parse_storage(std::string_view text) {
  return static_cast<StorageMode>(TRY(one_of(text, kStorageModes)));
}

Result<std::string> parse_host_path(std::string_view text, std::string_view folder) {
  if (text.empty()) return fail("the path is empty");
  if (folder.empty() && !text.starts_with('/')) {
    return fail("'{}' is not an absolute path", printable(text));
  }
  return join_path(folder, text);
}

Result<std::string> parse_job_path(std::string_view text) { return parse_host_path(text, ""); }

Result<Bind> parse_bind(std::string_view text, std::string_view folder) {
  std::vector<std::string_view> parts = split(text, ':');
  if (parts.size() < 2 || parts.size() > 3) {
    return fail("'{}' is not SOURCE:TARGET[:ro|rw]", printable(text));
  }
  constexpr std::string_view kModes[] = {"ro", "rw"};
  Bind bind;
  bind.source = TRY(parse_host_path(parts[0], folder));
  bind.target = TRY(context(parse_job_path(parts[1]), "target"));
  bind.writable = parts.size() == 3 && TRY(one_of(parts[2], kModes)) == 1;
  if ((bind.target + "/").find("/../") != std::string::npos) {
    return fail("target '{}' may not hold '..'", printable(bind.target));
  }
  if (bind.target == "/") return fail("the target may not be /: use 'rootfs' for another root");
  for (std::string_view own : {"/proc", "/storage"}) {
    if (is_within(bind.target, own)) return fail("the target may not be in {}", own);
  }
  return bind;
}

Result<Network> parse_network(std::string_view text, std::string_view folder) {
  if (text.find('/') != std::string_view::npos) {
    std::string path = TRY(parse_host_path(text, folder));
    return Network{Network::kJoin, path};
  }
  Result<int> kind = one_of(text, kNetworkKinds);
  if (!kind) return fail("{}, or the path of a namespace", kind.error().message);
  return Network{static_cast<Network::Kind>(*kind)};
}

Result<std::string> parse_profile(std::string_view text, std::string_view folder) {
  if (std::ranges::count(kBuiltInProfiles, text) > 0) return std::string(text);
  Result<std::string> path = parse_host_path(text, folder);
  if (path) return path;
  return fail("'{}' is not {} or an absolute path", printable(text), join(kBuiltInProfiles, ", "));
}

Result<std::string> parse_env(std::string_view text) {
  size_t equals = text.find('=');
  if (equals != 0 && equals != std::string_view::npos) return std::string(text);
  return fail("'{}' is not KEY=VALUE", printable(text));
}

Result<std::string> parse_text(std::string_view text) {
  if (text.empty()) return fail("the value is empty");
  return std::string(text);
}

Result<std::string> parse_word(std::string_view text) {
  if (text.find_first_of(" \n") == std::string_view::npos) return parse_text(text);
  return fail("'{}' is more than one word", printable(text));
}

Result<std::vector<std::string>> parse_words(std::string_view text) {
  std::vector<std::string> words = fields_of(text, " ,");
  if (words.empty()) return fail("the value is empty");
  return words;
}

Result<mode_t> parse_umask(std::string_view text) {
  std::optional<mode_t> mask = to_number<mode_t>(text, 8);
  if (mask && *mask <= 0777) return *mask;
  return fail("'{}' is not an octal mask such as 022", printable(text));
}

Result<int> parse_rlimit_resource(std::string_view text) {
  if (Result<int64_t> number = parse_integer(text, 0, RLIMIT_NLIMITS - 1)) return *number;
  std::string name = lower_case(text);
  if (name.starts_with("rlimit_") || name.starts_with("rlim_")) name.erase(0, name.find('_') + 1);
  return one_of(name, kResources);
}

std::string_view rlimit_name(int resource) { return kResources[resource]; }

Result<Rlimit> parse_rlimit(std::string_view text) {
  std::vector<std::string> fields = fields_of(text);
  if (fields.size() < 2 || fields.size() > 3) {
    return fail("'{}' is not RESOURCE SOFT [HARD], as in 'nofile 256 1024'", printable(text));
  }
  Rlimit limit;
  limit.resource = TRY(parse_rlimit_resource(fields[0]));
  limit.soft = TRY(parse_rlimit_value(fields[1]));
  limit.hard = TRY(parse_rlimit_value(fields.back()));
  if (limit.soft > limit.hard) return fail("{}: the soft limit is above the hard one", fields[0]);
  return limit;
}

Result<Capabilities> parse_capabilities(std::string_view text) {
  Capabilities set;
  if (text == "none") return set;
  for (const std::string& name : fields_of(text)) {
    set.bits |= Capabilities::only(TRY(parse_capability(name))).bits;
  }
  return set;
}

Result<IoPriority> parse_ioprio(std::string_view text) {
  std::vector<std::string> fields = fields_of(text);
  if (fields.size() == 1 && fields[0] == "idle") fields.emplace_back("0");
  if (fields.size() != 2) return fail("'{}' is not CLASS LEVEL, as in 'be 4'", printable(text));
  int io_class = TRY(one_of(fields[0], kIoClasses)) + 1;
  auto level = static_cast<int>(TRY(parse_integer(fields[1], 0, 7)));
  return IoPriority{io_class << kIoClassShift | level};
}

Result<Wrapper> parse_wrapper(std::string_view text, std::string_view folder) {
  std::vector<RcLine> lines = TRY(split_rc(text, "its value"));
  if (lines.size() != 1 || lines[0].words[0].empty()) return fail("expected one command");
  std::string& program = lines[0].words[0];
  if (program.find('/') != std::string::npos) program = TRY(parse_host_path(program, folder));
  return Wrapper{lines[0].words};
}

std::string to_string(const Wrapper& wrapper) { return quote_rc(wrapper.words); }

std::string to_string(StorageMode mode) {
  return std::string(kStorageModes[static_cast<int>(mode)]);
}

std::string to_string(const Bind& bind) {
  return fmt::format("{}:{}:{}", bind.source, bind.target, bind.writable ? "rw" : "ro");
}

std::string to_string(const Network& network) {
  return network.kind == Network::kJoin ? network.path : std::string(kNetworkKinds[network.kind]);
}

std::string to_string(const Rlimit& limit) {
  auto text = [](uint64_t value) {
    return value == RLIM_INFINITY ? "unlimited" : std::to_string(value);
  };
  return fmt::format("{} {} {}", rlimit_name(limit.resource), text(limit.soft), text(limit.hard));
}

std::string to_string(IoPriority priority) {
  return fmt::format("{} {}", kIoClasses[(priority.value >> kIoClassShift) - 1],
                     priority.value & 7);
}

std::string to_string(mode_t umask) { return fmt::format("{:03o}", umask); }
std::string to_string(const std::vector<std::string>& words) { return join(words, " "); }

}  // namespace brood

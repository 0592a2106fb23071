#include "policy/options.h"

#include <sys/resource.h>

#include <algorithm>

#include "base/text.h"
#include "policy/option_values.h"

namespace brood {
namespace {

// What a client other than the operator may ask for. Each rule gets the value asked for and the
// member that the tenant and zygote allow, and says what is allowed if the value goes beyond it.
using Excess = std::optional<std::string>;

template <class T>
Excess unless(bool within, const T& ceiling) {
  return within ? Excess() : "the ceiling is " + to_string(ceiling);
}

constexpr auto kAnything = [](const auto&, const auto&) { return Excess(); };

constexpr auto kAtMost = [](const auto& asked, const auto& allowed) {
  return allowed ? unless(asked <= *allowed, *allowed) : Excess();
};

// For values where greater is humbler. `kUnset` is what a process has by default.
template <auto kUnset>
constexpr auto kAtLeast = [](const auto& asked, const auto& allowed) {
  auto ceiling = allowed.value_or(kUnset);
  return unless(asked >= ceiling, ceiling);
};

constexpr auto kOperatorOnly = [](const auto&, const auto&) {
  return Excess("only the operator may set it");
};

constexpr auto kFewerCpus = [](const CpuList& asked, const std::optional<CpuList>& allowed) {
  return allowed ? unless(std::ranges::includes(allowed->cpus, asked.cpus), *allowed) : Excess();
};

constexpr auto kLessNetwork = [](const Network& asked, const std::optional<Network>& allowed) {
  Network ceiling = allowed.value_or(Network{});
  bool less = asked.kind == Network::kNone ||
              (asked.kind == Network::kOutbound && ceiling.kind == Network::kHost);
  return unless(less || asked == ceiling, ceiling);
};

constexpr auto kFewerCalls = [](const std::string& asked,
                                const std::optional<std::string>& allowed) {
  std::string ceiling = allowed.value_or("default");
  const auto* widest = std::ranges::find(kBuiltInProfiles, ceiling);
  bool is_narrower =
      widest != std::end(kBuiltInProfiles) && std::count(kBuiltInProfiles, widest, asked) > 0;
  return unless(asked == ceiling || is_narrower, ceiling);
};

// A resource that the config does not name is held to the limit that the job would inherit.
constexpr auto kLowerRlimit = [](const Rlimit& asked, const std::vector<Rlimit>& allowed) {
  rlimit inherited{};
  getrlimit(asked.resource, &inherited);
  Rlimit ceiling{asked.resource, inherited.rlim_max, inherited.rlim_max};
  for (const Rlimit& limit : allowed) {
    if (limit.resource == asked.resource) ceiling = limit;
  }
  return unless(asked.hard <= ceiling.hard, ceiling);
};

template <int64_t kLeast, int64_t kMost>
Result<int64_t> parse_between(std::string_view text) {
  return parse_integer(text, kLeast, kMost);
}

// A member is either an optional or, for a repeatable option, a vector.
template <class T>
std::span<const T> values_of(const std::optional<T>& member) {
  return member ? std::span<const T>(&*member, 1) : std::span<const T>();
}
template <class T>
std::span<const T> values_of(const std::vector<T>& member) {
  return member;
}
template <class T>
void put(std::optional<T>& member, const T& value) {
  member = value;
}
template <class T>
void put(std::vector<T>& member, const T& value) {
  member.push_back(value);
}

template <auto kMember, auto kParse, auto kRule>
constexpr Option option(std::string_view name, std::string_view syntax, std::string_view help,
                        Option::Form form = Option::kSingle) {
  auto parse = [](Description& into, std::string_view text,
                  [[maybe_unused]] std::string_view folder) {
    auto store = [&](const auto& value) { put(into.*kMember, value); };
    if constexpr (requires { kParse(text); }) {
      return kParse(text).map(store);
    } else {
      return kParse(text, folder).map(store);
    }
  };
  auto show = [](const Description& from) {
    std::vector<std::string> texts;
    for (const auto& value : values_of(from.*kMember)) texts.push_back(to_string(value));
    return texts;
  };
  auto copy = [](Description& into, const Description& from) {
    for (const auto& value : values_of(from.*kMember)) put(into.*kMember, value);
  };
  auto exceeds = [](const Description& asked, const Description& allowed) {
    for (const auto& value : values_of(asked.*kMember)) {
      if (Excess excess = kRule(value, allowed.*kMember)) return excess;
    }
    return Excess();
  };
  return {name, syntax, help, form, parse, show, copy, exceeds};
}

using D = Description;
constexpr IoPriority kUsualIoPriority{2 << 13 | 4};  // "be 4"

// clang-format off
constexpr Option kOptions[] = {
    option<&D::memory, parse_nonzero_bytes, kAtMost>(
        "memory", "SIZE", "RAM, with no swap (512M)"),
    option<&D::scratch, parse_nonzero_bytes, kAtMost>(
        "scratch", "SIZE", "writable temporary space (256M)"),
    option<&D::output, parse_bytes, kAtMost>(
        "output", "SIZE", "stdout plus stderr"),
    option<&D::pids, parse_between<1, 4'194'304>, kAtMost>(
        "pids", "COUNT", "processes and threads (256)"),
    option<&D::cpus, parse_cpu_share, kAtMost>(
        "cpus", "SHARE", "CPU share, such as 0.5"),
    option<&D::cpuset, parse_cpu_list, kFewerCpus>(
        "cpuset", "LIST", "the CPUs to run on, such as 0-2,5"),
    option<&D::timeout, parse_duration, kAtMost>(
        "timeout", "DURATION", "wall time, such as 500ms or 2s"),
    option<&D::cpu_time, parse_duration, kAtMost>(
        "cpu-time", "DURATION", "CPU time of all the job's processes"),

    option<&D::storage, parse_storage, kAtMost>(
        "storage", "none|read|write", "the view of /storage (write)"),
    option<&D::binds, parse_bind, kOperatorOnly>(
        "bind", "SOURCE:TARGET[:ro|rw]", "show a host path to the job", Option::kPerWord),
    option<&D::rootfs, parse_host_path, kOperatorOnly>(
        "rootfs", "FOLDER", "a folder or OCI bundle to use as the root"),
    option<&D::network, parse_network, kLessNetwork>(
        "network", "none|outbound|host|PATH", "the job's network (none)"),
    option<&D::seccomp, parse_profile, kFewerCalls>(
        "seccomp", "PROFILE", "strict, compute, default, debug or a JSON file (default)"),

    option<&D::env, parse_env, kAnything>(
        "env", "KEY=VALUE", "set an environment variable", Option::kPerWord),
    option<&D::workdir, parse_job_path, kAnything>(
        "workdir", "PATH", "the working directory (/tmp)"),
    option<&D::nice_name, parse_text, kAnything>(
        "nice-name", "NAME", "the process name"),
    option<&D::umask, parse_umask, kAnything>(
        "umask", "OCTAL", "the file creation mask (022)"),
    option<&D::rlimits, parse_rlimit, kLowerRlimit>(
        "rlimit", "RESOURCE=SOFT[:HARD]", "a resource limit", Option::kPerLine),

    option<&D::user, parse_word, kOperatorOnly>(
        "user", "USER", "run as this host user, not the tenant's uid"),
    option<&D::groups, parse_words, kOperatorOnly>(
        "group", "GROUP,...", "the primary group, then any others", Option::kList),
    option<&D::capabilities, parse_capabilities, kOperatorOnly>(
        "capabilities", "NAME,...", "capabilities to keep (never through a daemon)", Option::kList),
    option<&D::priority, parse_between<-20, 19>, kAtLeast<0>>(
        "priority", "-20..19", "the nice value"),
    option<&D::ioprio, parse_ioprio, kAtLeast<kUsualIoPriority>>(
        "ioprio", "rt|be|idle:0..7", "the I/O class and level"),
    option<&D::oom_score_adjust, parse_between<-1000, 1000>, kAtLeast<0>>(
        "oom_score_adjust", "-1000..1000", "how readily the kernel kills it for memory"),
    option<&D::writepid, parse_host_path, kOperatorOnly>(
        "writepid", "FILE", "write the job's pid to this file", Option::kPerWord),
    option<&D::seclabel, parse_word, kOperatorOnly>(
        "seclabel", "LABEL", "an AppArmor profile or SELinux context"),
    option<&D::invoke_with, parse_wrapper, kOperatorOnly>(
        "invoke-with", "COMMAND", "start cold, under a wrapper such as a memory checker"),
};
// clang-format on

}  // namespace

std::span<const Option> all_options() { return kOptions; }

const Option* find_option(std::string_view name) {
  auto plain = [](char c) { return c == '_' ? '-' : c; };
  for (const Option& option : kOptions) {
    if (std::ranges::equal(option.name, name, {}, plain, plain)) return &option;
  }
  return nullptr;
}

Failure unknown_option(std::string_view name, std::vector<std::string_view> others) {
  for (const Option& option : kOptions) others.push_back(option.name);
  return fail("unknown option '{}'{}", printable(name), did_you_mean(name, others));
}

Result<> set_option(Description& into, const Option& option, std::string_view text,
                    std::string_view folder) {
  if (text.find('\0') != std::string_view::npos) return fail("{}: holds a NUL byte", option.name);
  return context(option.parse(into, text, folder), "{}", option.name);
}

Description overlay(Description base, const Description& top) {
  for (const Option& option : kOptions) option.copy(base, top);
  return base;
}

}  // namespace brood

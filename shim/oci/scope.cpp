#include "shim/oci/scope.h"

#include <algorithm>

#include "base/log.h"
#include "base/paths.h"
#include "base/text.h"
#include "cgroups/unit_properties.h"

namespace brood::oci {
namespace {

using cgroups::systemd::Scope;

// `path` is "SLICE:PREFIX:NAME".
Result<Scope> name_scope(const std::string& path, const std::string& id) {
  std::string whole = path.empty() ? ":brood-oci:" + id : path;
  std::vector<std::string_view> parts = split(whole, ':');
  if (parts.size() != 3 || parts[2].empty() || parts[2].ends_with(".slice")) {
    return fail("with --systemd-cgroup it must be SLICE:PREFIX:NAME, not '{}'", printable(path));
  }
  return Scope{.name = fmt::format("{}{}{}.scope", parts[1], parts[1].empty() ? "" : "-", parts[2]),
               .description = "Container " + id,
               .slice = std::string(parts[0])};
}

// Some engines copy annotations from the image. A property such as SuccessAction or Wants would let
// that power the host off, or start its services.
bool concerns_only_the_scope(std::string_view property) {
  constexpr std::string_view kBeginnings[] = {
      "After",       "Before",          "CollectMode",  "DefaultDependencies",
      "Description", "Timeout",         "RuntimeMax",   "KillMode",
      "KillSignal",  "FinalKillSignal", "SendSIG",      "OOMPolicy",
      "ManagedOOM",  "Memory",          "CPU",          "IO",
      "BlockIO",     "Tasks",           "IPAccounting", "IPAddressDeny"};
  return std::ranges::any_of(kBeginnings, [&](auto start) { return property.starts_with(start); });
}

bool is_killed_as_a_whole(const cgroups::Resources& resources) {
  return std::ranges::any_of(resources.unified, [](const auto& setting) {
    return setting.first == "memory.oom.group" && trim(setting.second) == "1";
  });
}

}  // namespace

Result<std::string> start_scope(const Config& config, const std::string& id, pid_t process) {
  Scope scope = TRY(context(name_scope(config.cgroups_path, id), "linux.cgroupsPath"));
  scope.process = process;
  // Without default dependencies, it is left for the engine to stop when the host shuts down.
  scope.properties = {{"TasksMax", UINT64_MAX}, {"DefaultDependencies", false}};
  for (const auto& [key, value] : config.document.root()["annotations"].members()) {
    if (!key.starts_with(kPropertyAnnotation)) continue;
    if (!concerns_only_the_scope(key.substr(kPropertyAnnotation.size()))) {
      log_warning("annotations.{} is ignored: it could act beyond the container", printable(key));
      continue;
    }
    scope.properties.push_back(
        TRY(context(cgroups::parse_property(key.substr(kPropertyAnnotation.size()), value.text()),
                    "annotations.{}", printable(key))));
  }
  // systemd writes memory.oom.group by this policy. Scopes have had one since its version 253.
  if (is_killed_as_a_whole(config.resources)) {
    Scope with_policy = scope;
    with_policy.properties.insert(with_policy.properties.begin(),
                                  {"OOMPolicy", std::string("kill")});
    if (cgroups::systemd::start_scope(with_policy)) return scope.name;
  }
  TRY(context(cgroups::systemd::start_scope(scope), "systemd"));
  return scope.name;
}

// A kubelet counts the processes of the scope itself, so on v2 the container is there. On v1,
// systemd would replace the device rules of a scope at each reload, but it leaves alone what is
// beneath.
Result<std::string> cgroup_in_scope(const Config& config, const std::string& unit, pid_t process) {
  std::string cgroup = TRY(cgroups::managed_cgroup_of(process));
  if (!cgroup.ends_with(unit)) return fail("systemd did not move it to {}", unit);
  std::string subgroup = config.document.root()["annotations"][kSubgroupAnnotation].text();
  if (subgroup.find('/') != std::string::npos || subgroup.starts_with('.') || subgroup == unit) {
    return fail("annotations.{}: '{}' is no name for a cgroup", kSubgroupAnnotation,
                printable(subgroup));
  }
  if (subgroup.empty() && !TRY(cgroups::host_is_v2())) subgroup = "container";
  return join_path(cgroup, "./" + subgroup);
}

}  // namespace brood::oci

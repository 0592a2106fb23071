#include "shim/protocol/reply.h"

#include <unistd.h>

#include <algorithm>
#include <nlohmann/json.hpp>

#include "base/base64.h"
#include "base/json.h"
#include "base/text.h"

namespace brood::protocol {
namespace {

constexpr std::string_view kVerdicts[] = {"ok",     "exit",   "signal",  "timeout",   "cpu-time",
                                          "memory", "output", "seccomp", "cancelled", "error"};

// The event and the tag come first, where a person reading a long line looks for them. `plain` is
// the text of members that need no escaping: making a Json of them would take a twentieth of a job.
std::string line(std::string_view event, std::string_view tag, const Json& members,
                 std::string_view plain = "") {
  std::string text =
      fmt::format(R"({{"event":"{}"{}{}{})", event, tag.empty() ? "" : R"(,"tag":)", tag, plain);
  if (members.empty()) return std::move(text.append("}\n"));
  return text.append(",").append(json_text(members), 1).append("\n");
}

bool needs_escaping(std::string_view text) {
  return std::ranges::any_of(text,
                             [](char c) { return c < ' ' || c > '~' || c == '"' || c == '\\'; });
}

void add_stream(Json& members, const std::string& name, const std::string& bytes) {
  members[name] = bytes;
  if (!is_utf8(bytes)) members[name + "_base64"] = to_base64(bytes);
}

Json describe(const std::vector<TenantStatus>& tenants) {
  Json list = Json::array();
  for (const TenantStatus& tenant : tenants) {
    Json& entry = list.emplace_back(
        Json{{"name", tenant.name}, {"running", tenant.running}, {"queued", tenant.queued}});
    if (tenant.quota) {
      entry["quota_bytes"] = tenant.quota->bytes.count;
      entry["quota_inodes"] = tenant.quota->inodes;
    }
    if (tenant.stored) {
      entry["uid"] = tenant.stored->uid;
      entry["used_bytes"] = tenant.stored->bytes;
      entry["used_inodes"] = tenant.stored->inodes;
    }
  }
  return list;
}

Json describe(const std::vector<ServiceStatus>& services) {
  Json list = Json::array();
  for (const ServiceStatus& service : services) {
    Json& entry = list.emplace_back(Json{{"name", service.name},
                                         {"state", service.state},
                                         {"pid", service.pid != 0 ? Json(service.pid) : Json()},
                                         {"restarts", service.restarts}});
    if (!service.zygote.empty()) entry["zygote"] = service.zygote;
    if (!service.failure.empty()) entry["failure"] = service.failure;
  }
  return list;
}

}  // namespace

std::string_view to_string(Verdict verdict) { return kVerdicts[static_cast<int>(verdict)]; }

std::string started_line(std::string_view tag, const std::string& id, pid_t pid,
                         const std::vector<std::string>& warnings) {
  Json members;
  if (!warnings.empty()) members["warnings"] = warnings;
  return line("started", tag, members, fmt::format(R"(,"id":"{}","pid":{})", id, pid));
}

std::string finished_line(std::string_view tag, const Outcome& outcome) {
  std::string plain = fmt::format(
      R"(,"id":"{}","verdict":"{}","exit_code":{},"wall_us":{},"cpu_us":{},"queued_us":{})"
      R"(,"memory_peak_bytes":{},"warm":{},"preloaded":{})",
      outcome.id, to_string(outcome.verdict), outcome.exit_code, outcome.wall.count(),
      outcome.cpu.count(), outcome.queued.count(), outcome.memory_peak_bytes, outcome.warm,
      outcome.cold_reason.empty());
  Json members;
  if (needs_escaping(outcome.cold_reason)) {
    members["cold_reason"] = outcome.cold_reason;
  } else if (!outcome.cold_reason.empty()) {
    plain += fmt::format(R"(,"cold_reason":"{}")", outcome.cold_reason);
  }
  if (outcome.signal) members["signal"] = *outcome.signal;
  if (!outcome.syscall.empty()) members["syscall"] = outcome.syscall;
  if (!outcome.message.empty()) members["message"] = printable(outcome.message, kWhole);
  if (!outcome.unenforced.empty()) members["unenforced"] = outcome.unenforced;
  if (outcome.learned) members["syscalls"] = *outcome.learned;
  if (outcome.captured) {
    add_stream(members, "stdout", outcome.captured->out);
    add_stream(members, "stderr", outcome.captured->err);
  }
  return line("finished", tag, members, plain);
}

std::string status_line(std::string_view tag, const DaemonStatus& status) {
  Json zygotes = Json::array();
  for (const ZygoteStatus& zygote : status.zygotes) {
    zygotes.push_back({{"name", zygote.name},
                       {"kind", zygote.kind},
                       {"state", zygote.state},
                       {"pid", zygote.pid},
                       {"spares", zygote.spares},
                       {"fewest_spares", zygote.fewest_spares},
                       {"most_spares", zygote.most_spares},
                       {"warm_jobs", zygote.warm_jobs},
                       {"cold_jobs", zygote.cold_jobs},
                       {"preload_us", zygote.preload.count()}});
  }
  return line("status", tag,
              {{"version", BROOD_VERSION},
               {"pid", getpid()},
               {"state", status.state},
               {"running", status.running},
               {"queued", status.queued},
               {"zygotes", zygotes},
               {"services", describe(status.services)},
               {"tenants", describe(status.tenants)}});
}

std::string jobs_line(std::string_view tag, const std::vector<JobStatus>& jobs) {
  Json list = Json::array();
  for (const JobStatus& job : jobs) {
    list.push_back({{"id", job.id},
                    {"state", job.state},
                    {"pid", job.pid != 0 ? Json(job.pid) : Json()},
                    {"zygote", job.zygote},
                    {"tenant", job.tenant ? Json(job.tenant->str()) : Json()},
                    {"argv", job.argv},
                    {"age_us", job.age.count()}});
  }
  return line("jobs", tag, {{"jobs", list}});
}

std::string tenants_line(std::string_view tag, const std::vector<TenantStatus>& tenants) {
  return line("tenants", tag, {{"tenants", describe(tenants)}});
}

std::string zygotes_line(std::string_view tag, const std::vector<OwnedZygoteStatus>& zygotes) {
  Json list = Json::array();
  for (const OwnedZygoteStatus& zygote : zygotes) {
    Json& entry = list.emplace_back(Json{{"name", zygote.name},
                                         {"preload", zygote.preload},
                                         {"added", zygote.added},
                                         {"state", zygote.state},
                                         {"output", printable_lines(zygote.output)}});
    if (!zygote.parent.empty()) entry["parent"] = zygote.parent;
    if (!zygote.failure.empty()) entry["failure"] = printable(zygote.failure, kWhole);
  }
  return line("zygotes", tag, {{"zygotes", list}});
}

std::string added_line(std::string_view tag, const std::string& output) {
  return line("done", tag, {{"output", printable_lines(output)}});
}

std::string explained_line(std::string_view tag, const Explanation& explanation) {
  Json members = {{"zygote", explanation.zygote},
                  {"tenant", explanation.tenant ? Json(explanation.tenant->str()) : Json()},
                  {"uid", explanation.uid},
                  {"gid", explanation.gid},
                  {"spare", explanation.spare},
                  {"filter", explanation.filter}};
  for (const auto& [name, values] : explanation.options) members["options"][name] = values;
  for (const Explanation::Mount& mount : explanation.mounts) {
    members["mounts"].push_back(
        {{"path", mount.path}, {"source", mount.source}, {"writable", mount.writable}});
  }
  if (!explanation.warnings.empty()) members["warnings"] = explanation.warnings;
  return line("explained", tag, members);
}

std::string metrics_line(std::string_view tag, const std::string& text) {
  return line("metrics", tag, {{"text", text}});
}

std::string properties_line(std::string_view tag, const Properties& properties) {
  return line("properties", tag, {{"properties", properties}});
}

std::string reloaded_line(std::string_view tag, const std::vector<std::string>& warnings) {
  return line("done", tag, {{"warnings", warnings}});
}

std::string done_line(std::string_view tag) { return line("done", tag, Json::object()); }

std::string error_line(std::string_view tag, const Error& error) {
  Json members = {{"message", printable(error.message, kWhole)}};
  if (error.message.starts_with("busy:")) members["busy"] = true;
  return line("error", tag, members);
}

}  // namespace brood::protocol

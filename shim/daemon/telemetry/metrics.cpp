#include "shim/daemon/telemetry/metrics.h"

#include <algorithm>

namespace brood::telemetry {
namespace {

// Long enough for any scraper to have read a tenant's last job.
constexpr std::chrono::minutes kPassingLife(15);
constexpr std::chrono::minutes kExpiryInterval(1);

double seconds(Duration time) { return std::chrono::duration<double>(time).count(); }

// Label values need no escaping: each is a word of Brood's, or passed check_name.
class Page {
 public:
  std::string text;

  void family(std::string_view name, std::string_view type, std::string_view help) {
    name_ = name;
    text += fmt::format("# HELP brood_{0} {1}\n# TYPE brood_{0} {2}\n", name, help, type);
  }

  template <class Number>
  void sample(std::string_view labels, Number value, std::string_view suffix = "") {
    std::string braced = labels.empty() ? "" : fmt::format("{{{}}}", labels);
    text += fmt::format("brood_{}{}{} {}\n", name_, suffix, braced, value);
  }

 private:
  std::string_view name_;
};

std::string label(std::string_view name, std::string_view value) {
  return fmt::format(R"({}="{}")", name, value);
}

void add_pools(Page& page, const std::vector<protocol::ZygoteStatus>& zygotes) {
  auto each = [&](auto value_of) {
    for (const auto& zygote : zygotes) page.sample(label("zygote", zygote.name), value_of(zygote));
  };
  page.family("zygote_ready", "gauge", "Whether the zygote has preloaded and can fork.");
  each([](const auto& zygote) { return zygote.state == "ready" ? 1 : 0; });
  page.family("pool_spares", "gauge", "Spares that are parked now.");
  each([](const auto& zygote) { return zygote.spares; });
  page.family("pool_hits_total", "counter", "Jobs that found a spare parked.");
  each([](const auto& zygote) { return zygote.warm_jobs; });
  page.family("pool_misses_total", "counter", "Jobs that waited for a spare to be made.");
  each([](const auto& zygote) { return zygote.cold_jobs; });
}

void add_load(Page& page, const protocol::DaemonStatus& status) {
  page.family("jobs_running", "gauge", "Jobs that have been admitted and are not over.");
  page.sample("", status.running);
  page.family("queue_depth", "gauge", "Jobs that wait to be admitted.");
  page.sample("", status.queued);

  page.family("tenant_jobs_running", "gauge", "Running jobs of a tenant.");
  for (const auto& tenant : status.tenants)
    page.sample(label("tenant", tenant.name), tenant.running);
  page.family("tenant_queue_depth", "gauge", "Waiting jobs of a tenant.");
  for (const auto& tenant : status.tenants)
    page.sample(label("tenant", tenant.name), tenant.queued);
  page.family("tenant_quota_bytes", "gauge", "The quota on a tenant's storage.");
  for (const auto& tenant : status.tenants) {
    if (tenant.quota) page.sample(label("tenant", tenant.name), tenant.quota->bytes.count);
  }
  page.family("tenant_storage_bytes", "gauge", "What a tenant with a quota has used of it.");
  for (const auto& tenant : status.tenants) {
    if (tenant.stored) page.sample(label("tenant", tenant.name), tenant.stored->bytes);
  }
}

}  // namespace

void Metrics::Histogram::add(Duration time) {
  for (size_t i = 0; i < at_most.size(); ++i)
    at_most[i] += seconds(time) <= kBucketSeconds[i] ? 1 : 0;
  ++count;
  sum += time;
}

void Metrics::count(const Record& record) {
  const protocol::Summary& outcome = record.outcome;
  ++verdicts_[{record.parent.empty() ? record.zygote : record.parent, outcome.verdict}];
  count_for_tenant(record);
  if (!outcome.steps) return;
  steps_["build"].add(outcome.steps->build);
  steps_["queue"].add(outcome.queued);
  steps_["specialize"].add(outcome.steps->specialize);
  steps_["run"].add(outcome.wall - outcome.steps->specialize);
  steps_["verdict"].add(outcome.steps->verdict);
}

void Metrics::count_for_tenant(const Record& record) {
  if (record.time >= next_expiry_) {
    std::erase_if(tenants_,
                  [&](const auto& tenant) { return tenant.second.expiry <= record.time; });
    next_expiry_ = record.time + kExpiryInterval;
  }
  if (record.series == Record::Series::kNone) return;
  const protocol::Summary& outcome = record.outcome;
  Usage& usage = tenants_[record.tenant];
  ++usage.jobs;
  usage.cpu += outcome.cpu;
  usage.wall += outcome.wall;
  usage.memory_peak_bytes = std::max(usage.memory_peak_bytes, outcome.memory_peak_bytes);
  usage.expiry =
      record.series == Record::Series::kPassing ? record.time + kPassingLife : Time::max();
}

std::string Metrics::text(const protocol::DaemonStatus& status) const {
  Page page;
  page.family("jobs_total", "counter", "Jobs that are over, by verdict.");
  for (const auto& [key, count] : verdicts_) {
    page.sample(label("zygote", key.first) + "," + label("verdict", to_string(key.second)), count);
  }
  page.family("requests_refused_total", "counter", "Requests that were malformed or not allowed.");
  page.sample("", refusals_);
  add_pools(page, status.zygotes);
  add_load(page, status);

  page.family("step_seconds", "histogram", "How long each step of a job took.");
  for (const auto& [step, histogram] : steps_) {
    std::string name = label("step", step);
    for (size_t i = 0; i < kBucketSeconds.size(); ++i) {
      page.sample(fmt::format(R"({},le="{}")", name, kBucketSeconds[i]), histogram.at_most[i],
                  "_bucket");
    }
    page.sample(name + R"(,le="+Inf")", histogram.count, "_bucket");
    page.sample(name, seconds(histogram.sum), "_sum");
    page.sample(name, histogram.count, "_count");
  }

  auto each_tenant = [&](auto value_of) {
    for (const auto& [name, usage] : tenants_) page.sample(label("tenant", name), value_of(usage));
  };
  page.family("tenant_jobs_total", "counter", "A tenant's jobs that are over.");
  each_tenant([](const Usage& usage) { return usage.jobs; });
  page.family("tenant_cpu_seconds_total", "counter", "The CPU time of those jobs.");
  each_tenant([](const Usage& usage) { return seconds(usage.cpu); });
  page.family("tenant_wall_seconds_total", "counter", "The wall time of those jobs.");
  each_tenant([](const Usage& usage) { return seconds(usage.wall); });
  page.family("tenant_memory_peak_bytes", "gauge", "The most memory that any one of them had.");
  each_tenant([](const Usage& usage) { return usage.memory_peak_bytes; });
  return std::move(page.text);
}

}  // namespace brood::telemetry

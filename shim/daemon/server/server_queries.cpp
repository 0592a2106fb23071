// The requests that ask about or administer the daemon. A peer sees only its own tenants.

#include <sys/statvfs.h>

#include <algorithm>

#include "base/text.h"
#include "shim/daemon/jobs/explain.h"
#include "shim/daemon/server/server.h"

namespace brood::daemon {
namespace {

// Keeps `ps` and the log short, whatever the jobs were given.
std::vector<std::string> abridge(const std::vector<std::string>& argv) {
  constexpr size_t kMostBytes = 512;
  std::vector<std::string> shown;
  size_t room = kMostBytes;
  for (const std::string& word : argv) {
    if (word.size() >= room) {
      shown.push_back(word.substr(0, room) + "...");
      break;
    }
    shown.push_back(word);
    room -= word.size() + 1;
  }
  return shown;
}

}  // namespace

Result<> Server::kill(Client& client, const std::string& tag, const protocol::Kill& request) {
  if (!request.id && tag.empty()) return fail("id: missing");
  std::vector<jobs::Job*> targets;
  auto consider = [&](const std::string& id) {
    auto entry = jobs_.find(id);
    if (entry == jobs_.end()) return;
    jobs::Job& job = *entry->second.job;
    if (job.over() || !client.connection->peer().may_act_as(job.order().request.tenant)) return;
    if (request.id || entry->second.exchange.tag == tag) targets.push_back(&job);
  };
  if (request.id) {
    consider(*request.id);
  } else {
    std::ranges::for_each(client.jobs, consider);
  }
  if (targets.empty()) return fail("there is no job {}", printable(request.id.value_or(tag)));
  client.connection->send(protocol::done_line(tag));
  for (jobs::Job* job : targets) job->signal(request.signal, request.whole_group);
  return {};
}

protocol::TenantStatus Server::tenant_status(const TenantName& name) const {
  jobs::Admission::Counts counts = admission_.counts(name.str());
  const TenantConfig* config = tenants_.config_of(name);
  return {name.str(), counts.running, counts.waiting, config ? config->quota : std::nullopt};
}

protocol::DaemonStatus Server::status(const Peer& peer) const {
  constexpr std::string_view kStates[] = {"starting", "ready", "draining"};
  jobs::Admission::Counts totals = admission_.totals();
  protocol::DaemonStatus status{kStates[static_cast<int>(state_)], totals.running, totals.waiting};
  auto list = [&](pool::ZygoteHandle& zygote) {
    const ZygoteConfig& config = zygote.config();
    if (config.owner && !peer.may_act_as(config.owner)) return;
    std::string name = config.is_added ? config.owner->str() + "/" + config.name : config.name;
    status.zygotes.push_back({name, to_string(config.kind), to_string(zygote.state()), zygote.pid(),
                              zygote.pool().parked(), config.fewest_spares, config.most_spares,
                              zygote.warm_jobs, zygote.cold_jobs, zygote.preload_time()});
  };
  for (const auto& [name, zygote] : zygotes_) list(*zygote);
  for (const AddedZygotes::Handle& zygote : added_.running()) list(*zygote);
  for (const auto& [name, tenant] : config_.tenants) {
    if (peer.may_act_as(name)) status.tenants.push_back(tenant_status(name));
  }
  // Those that only a pattern covers are too many to list unless they are in use.
  for (const TenantName& name : tenants_.open_names()) {
    const TenantConfig* config = tenants_.config_of(name);
    if (config == nullptr || !config->pattern || !peer.may_act_as(name)) continue;
    status.tenants.push_back(tenant_status(name));
  }
  if (peer.is_operator) status.services = controls_.supervisor.status();
  return status;
}

std::vector<protocol::JobStatus> Server::list_jobs(const Peer& peer) const {
  std::vector<protocol::JobStatus> listed;
  for (const auto& [id, entry] : jobs_) {
    const protocol::Run& request = entry.job->order().request;
    if (entry.job->over() || !peer.may_act_as(request.tenant)) continue;
    listed.push_back(entry.job->status());
    listed.back().argv = abridge(request.argv);
  }
  std::ranges::sort(listed, std::greater(), &protocol::JobStatus::age);
  return listed;
}

std::pair<Server::Exchange&, std::function<void(std::string)>> Server::begin_exchange(
    Client& client) {
  uint64_t serial = ++serial_;
  Exchange& exchange = client.exchanges[serial];
  exchange.promise = client.connection->promise_reply();
  return {exchange, [&client, serial](std::string line) {
            if (!line.empty()) client.connection->send(std::move(line));
            client.exchanges.erase(serial);
          }};
}

Result<> Server::start_telemetry(telemetry::Settings settings) {
  telemetry_ = TRY(telemetry::Telemetry::make(*core_.loop, std::move(settings),
                                              [this] { return status_with_storage(); }));
  return {};
}

void Server::record(const jobs::Order& order, protocol::Summary outcome) {
  telemetry::Record record{std::chrono::system_clock::now(), order.request.zygote,
                           order.tenant_name(), abridge(order.request.argv), std::move(outcome)};
  if (const TenantConfig* config = tenants_.config_of(order.request.tenant);
      config && config->pattern) {
    // A peer can ask for names without end, but can open only so many.
    record.series = tenants_.peek(*order.request.tenant) ? telemetry::Record::Series::kPassing
                                                         : telemetry::Record::Series::kNone;
  }
  if (order.zygote->config().is_added) record.parent = order.zygote->config().parent;
  telemetry_->record(std::move(record));
}

// Only a tenant with a quota has a file system that can tell its usage without a walk.
protocol::DaemonStatus Server::status_with_storage() const {
  protocol::DaemonStatus all = status({.is_operator = true});
  for (protocol::TenantStatus& tenant : all.tenants) {
    std::shared_ptr<jobs::Tenant> open = tenants_.peek(*TenantName::parse(tenant.name));
    struct statvfs space {};
    if (!tenant.quota || !open || fstatvfs(open->files(), &space) != 0) continue;
    uint64_t quota = tenant.quota->bytes.count;
    tenant.stored = {.bytes = quota - std::min<uint64_t>(quota, space.f_bavail * space.f_frsize)};
  }
  return all;
}

Result<> Server::send_metrics(Client& client, const std::string& tag) {
  if (!client.connection->peer().is_operator)
    return fail("metrics: only the operator may see them");
  client.connection->send(protocol::metrics_line(tag, telemetry_->metrics_text()));
  return {};
}

void Server::explain(Client& client, const std::string& tag, const jobs::Order& order) {
  auto [exchange, reply] = begin_exchange(client);
  exchange.pending = jobs::explain(core_, tenants_, order, [tag, reply = reply](const auto& found) {
    reply(found ? protocol::explained_line(tag, *found) : protocol::error_line(tag, found.error()));
  });
}

Result<> Server::list_tenants(Client& client, const std::string& tag) {
  const Peer& peer = client.connection->peer();
  if (!peer.is_operator && peer.patterns.empty()) {
    return fail("tenants: only the operator, or a pattern's peer, may list them");
  }
  auto [exchange, reply] = begin_exchange(client);
  exchange.pending = tenants_.list(peer, [this, peer, tag, reply = reply](const auto& stored) {
    if (!stored) return reply(protocol::error_line(tag, stored.error()));
    std::map<TenantName, protocol::TenantStatus> all;
    for (const auto& [name, config] : config_.tenants) {
      if (peer.may_act_as(name)) all[name] = tenant_status(name);
    }
    for (const state::TenantUsage& usage : *stored) {
      protocol::TenantStatus& status = all[usage.name] = tenant_status(usage.name);
      status.quota = usage.quota;
      status.stored = {usage.uid, usage.bytes, usage.inodes};
    }
    std::vector<protocol::TenantStatus> listed;
    listed.reserve(all.size());
    for (auto& [name, status] : all) listed.push_back(std::move(status));
    reply(protocol::tenants_line(tag, listed));
  });
  return {};
}

Result<> Server::remove_tenant(Client& client, const std::string& tag, const TenantName& name) {
  const Peer& peer = client.connection->peer();
  if (!peer.is_operator && !peer.has_pattern_for(name)) {
    return fail("only the operator, or a peer of its pattern, may remove a tenant");
  }
  jobs::Admission::Counts counts = admission_.counts(name.str());
  if (counts.running + counts.waiting > 0) {
    return fail("tenant {} still has jobs: see `brood ps`", name.str());
  }
  TRY(stop_zygotes_of(name));
  telemetry_->metrics().forget_tenant(name.str());
  auto [exchange, reply] = begin_exchange(client);
  exchange.pending = tenants_.remove(name, [tag, reply = reply](const Result<>& removed) {
    reply(removed ? protocol::done_line(tag) : protocol::error_line(tag, removed.error()));
  });
  return {};
}

}  // namespace brood::daemon

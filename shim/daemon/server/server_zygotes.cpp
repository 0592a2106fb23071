// Finding the zygote that a request names, and the requests about the zygotes that a tenant owns.

#include "base/text.h"
#include "policy/ownership.h"
#include "shim/daemon/server/server.h"

namespace brood::daemon {
namespace {

protocol::OwnedZygoteStatus status_of(pool::OwnedZygote& zygote) {
  const ZygoteConfig& config = zygote.config();
  protocol::OwnedZygoteStatus status{.name = config.name,
                                     .parent = config.parent,
                                     .added = config.is_added,
                                     .state = std::string(to_string(zygote.state())),
                                     .failure = zygote.last_failure(),
                                     .output = zygote.output().text()};
  for (const Preload& preload : config.preloads) status.preload.push_back(preload.entry);
  return status;
}

}  // namespace

// Another tenant's zygote takes no name away.
bool Server::is_declared(const std::string& name, const std::optional<TenantName>& tenant) const {
  auto found = zygotes_.find(name);
  return found != zygotes_.end() && check_owner(found->second->config(), tenant).has_value();
}

Result<std::shared_ptr<pool::ZygoteHandle>> Server::find_zygote(
    const std::string& name, const std::optional<TenantName>& tenant) {
  if (tenant && !is_declared(name, tenant)) {
    if (AddedZygotes::Handle added = TRY(added_.find(*tenant, name))) return added;
  }
  if (auto found = zygotes_.find(name); found != zygotes_.end()) {
    TRY(check_owner(found->second->config(), tenant));
    return found->second;
  }
  std::vector<state::ZygoteRecord> records;
  if (tenant) records = tenants_.added_zygotes(*tenant);
  std::vector<std::string_view> names;
  names.reserve(records.size());
  for (const state::ZygoteRecord& record : records) names.push_back(record.name);
  for (const auto& [known, zygote] : zygotes_) {
    if (is_declared(known, tenant)) names.push_back(known);
  }
  return fail("zygote: there is no zygote '{}'{}", printable(name),
              one_shot_ ? ", since no daemon is running" : did_you_mean(name, names));
}

// Only an open tenant can tell which zygotes it has added.
Result<> Server::run_when_zygote_is_known(Client& client, protocol::Run request,
                                          Connection::Incoming incoming) {
  std::optional<TenantName> tenant = TRY(choose_tenant(client.connection->peer(), request.tenant));
  if (!tenant || one_shot_ || is_declared(request.zygote, tenant) || tenants_.find(*tenant)) {
    return run(client, std::move(request), std::move(incoming));
  }
  std::string tag = incoming.request.tag;
  auto held = std::make_shared<std::pair<protocol::Run, Connection::Incoming>>(std::move(request),
                                                                               std::move(incoming));
  auto [exchange, reply] = begin_exchange(client);
  exchange.hold = client.connection->hold();  // or a `kill` could overtake its job
  exchange.pending = tenants_.open_existing(
      *tenant, [this, &client, held, tag, reply = reply](const auto& opened) {
        Result<> begun = opened.and_then([&](const auto&) {
          return run(client, std::move(held->first), std::move(held->second));
        });
        if (!begun) telemetry_->metrics().count_refusal();
        reply(begun ? "" : protocol::error_line(tag, begun.error()));
      });
  return {};
}

Result<TenantName> Server::choose_owner(const Client& client,
                                        const std::optional<TenantName>& asked) const {
  if (one_shot_) return fail("no daemon is running");
  std::optional<TenantName> tenant = TRY(choose_tenant(client.connection->peer(), asked));
  if (!tenant) return fail("tenant: name the one that owns the zygote");
  return *std::move(tenant);
}

Result<> Server::add_zygote(Client& client, const std::string& tag, protocol::AddZygote request) {
  TenantName tenant = TRY(choose_owner(client, request.tenant));
  if (state_ == State::kDraining) return fail("the daemon is shutting down");
  if (is_declared(request.name, tenant)) {
    return fail("name: the config has a zygote '{}' already; choose another name", request.name);
  }
  const Peer& peer = client.connection->peer();
  ZygoteConfig zygote =
      TRY(added_zygote(config_, tenant, request.name, request.parent, request.preload));
  TRY(authorize(peer, zygote, tenants_.config_of(tenant), {}));

  auto [exchange, reply] = begin_exchange(client);
  auto done = [tag, reply = reply](const Result<std::string>& output) {
    reply(output ? protocol::added_line(tag, *output) : protocol::error_line(tag, output.error()));
  };
  Result<events::Subscription> adding =
      added_.add(tenant, jobs::Tenants::making_for(peer),
                 {request.name, request.parent, std::move(request.preload)}, done);
  if (adding) {
    exchange.pending = std::move(*adding);
  } else {
    done(Failure(adding.error()));
  }
  return {};
}

Result<> Server::remove_zygote(Client& client, const std::string& tag,
                               const protocol::RemoveZygote& request) {
  TenantName tenant = TRY(choose_owner(client, request.tenant));
  added_.stop(tenant, request.name);
  auto [exchange, reply] = begin_exchange(client);
  exchange.pending = tenants_.forget_zygote(
      tenant, request.name,
      [this, tenant, name = request.name, tag, reply = reply](Result<> removed) {
        if (removed) added_.stop(tenant, name);  // a job may have started it again meanwhile
        if (!removed && removed.error().code == ENOENT && is_declared(name, tenant)) {
          removed = fail("zygote {} is in the config, and only the operator can remove it", name);
        }
        reply(removed ? protocol::done_line(tag) : protocol::error_line(tag, removed.error()));
      });
  return {};
}

Result<> Server::list_zygotes(Client& client, const std::string& tag,
                              const protocol::ListZygotes& request) {
  TenantName tenant = TRY(choose_owner(client, request.tenant));
  auto [exchange, reply] = begin_exchange(client);
  exchange.pending = tenants_.open_existing(tenant, [=, this, reply = reply](const auto& opened) {
    if (!opened) return reply(protocol::error_line(tag, opened.error()));
    std::vector<protocol::OwnedZygoteStatus> listed;
    for (pool::OwnedZygote* zygote : declared_for(tenant)) listed.push_back(status_of(*zygote));
    for (const state::ZygoteRecord& record : tenants_.added_zygotes(tenant)) {
      Result<AddedZygotes::Handle> zygote = added_.find(tenant, record.name);
      listed.push_back(zygote
                           ? status_of(**zygote)
                           : protocol::OwnedZygoteStatus{record.name, record.parent, record.preload,
                                                         true, "failed", zygote.error().message});
    }
    reply(protocol::zygotes_line(tag, listed));
  });
  return {};
}

std::vector<pool::OwnedZygote*> Server::declared_for(const TenantName& owner) const {
  std::vector<pool::OwnedZygote*> found;
  for (const auto& [name, zygote] : zygotes_) {
    if (zygote->config().owner == owner) found.push_back(static_cast<pool::OwnedZygote*>(&*zygote));
  }
  return found;
}

void Server::stop_unready_zygotes() {
  for (auto& [id, entry] : jobs_) {
    const jobs::Order& order = entry.job->order();
    if (order.is_owned() && order.zygote->state() != pool::ZygoteHandle::State::kReady) {
      order.zygote->stop();
    }
  }
}

// They hold the tenant open. Those of the config start again when a job needs them.
Result<> Server::stop_zygotes_of(const TenantName& owner) {
  if (added_.is_adding(owner)) return fail("tenant {} is still adding a zygote", owner.str());
  added_.stop(owner, std::nullopt);
  for (pool::OwnedZygote* zygote : declared_for(owner)) zygote->rest();
  return {};
}

}  // namespace brood::daemon

// Clients and their jobs. The requests that only ask or administer are in server_queries.cpp.

#include "shim/daemon/server/server.h"

#include <sys/socket.h>

#include <algorithm>
#include <cstdlib>

#include "base/sockets.h"
#include "base/text.h"
#include "policy/ownership.h"

namespace brood::daemon {
namespace {

// For a peer other than the operator.
constexpr size_t kPeerConnections = 256;
constexpr size_t kPeerRequestBytes = 256 << 20;
constexpr size_t kUsualTenantQueue = 128;
constexpr size_t kUsualPatternQueue = 1024;

constexpr size_t kOperatorRequestBytes = size_t{4} << 30;
constexpr size_t kOperatorQueue = 4096;

// A reply with more captured output than this is encoded on the bulk worker.
constexpr size_t kShortReplyBytes = 16 << 10;

// The kernel tends to wake a client on the daemon's own CPU. This leaves it time to read a verdict,
// before the daemon turns to what the job has left.
constexpr std::chrono::microseconds kClientsTurn{150};

}  // namespace

Server::Server(pool::Core& core, const Config& config, const pool::Zygotes& zygotes,
               jobs::Tenants& tenants, Controls controls, Capacity capacity, bool one_shot)
    : core_(core),
      config_(config),
      zygotes_(zygotes),
      tenants_(tenants),
      controls_(std::move(controls)),
      capacity_(capacity),
      one_shot_(one_shot),
      id_prefix_(fmt::format("{:06x}", arc4random() >> 8)),
      admission_(*core.loop, capacity.jobs),
      added_(core, config, zygotes, tenants, std::max<size_t>(capacity.jobs / 4, 2)),
      refusals_(*core.loop) {}

void Server::accept(Fd socket, std::string_view zygote) {
  Result<> admitted = admit_client(socket, zygote);
  if (!admitted) refusals_.turn_away(std::move(socket), admitted.error());
}

Result<> Server::check_may_connect(const Peer& peer) {
  if (peer.may_connect()) return {};
  return fail("permission denied: uid {} is neither the daemon's owner nor a tenant's peer",
              peer.uid);
}

Result<> Server::admit_client(Fd& socket, std::string_view zygote) {
  ucred credentials{};
  socklen_t size = sizeof credentials;
  TRY(check(getsockopt(socket.get(), SOL_SOCKET, SO_PEERCRED, &credentials, &size),
            "identify peer"));
  Peer peer = identify_peer(config_, TRY(core_.peer_uid(credentials.uid)), core_.operator_uid());
  TRY(check_may_connect(peer));
  // A quarter of the connections is kept for the operator.
  size_t most = peer.is_operator ? capacity_.connections : capacity_.connections / 4 * 3;
  if (clients_.size() >= most)
    return fail("busy: the daemon has its limit of {} connections", most);
  PeerUsage& usage = peers_[peer.uid];
  most = std::min(kPeerConnections, capacity_.connections / 4);
  if (!peer.is_operator && usage.connections >= most) {
    return fail("busy: uid {} has its limit of {} connections", peer.uid, most);
  }
  if (!usage.allowance) {
    usage.allowance =
        std::make_shared<Allowance>(peer.is_operator ? kOperatorRequestBytes : kPeerRequestBytes);
  }

  Connection::Handlers handlers{[this](Connection& from, auto incoming) {
                                  on_request(clients_.at(&from), std::move(incoming));
                                },
                                [this](Connection& from, auto request, auto incoming) {
                                  on_android_request(clients_.at(&from), std::move(request),
                                                     std::move(incoming));
                                },
                                [this](Connection& closed) { on_closed(closed); }};
  auto connection =
      std::make_unique<Connection>(*core_.loop, *core_.bulk_worker, std::move(socket),
                                   std::move(peer), std::string(zygote), usage.allowance, handlers);
  TRY(connection->start());
  ++usage.connections;
  const Connection* key = connection.get();
  clients_[key].connection = std::move(connection);
  return {};
}

void Server::on_closed(Connection& connection) {
  --peers_.at(connection.peer().uid).connections;
  auto client = clients_.extract(&connection);
  for (const std::string& id : client.mapped().jobs) {
    JobEntry& entry = jobs_.at(id);
    entry.exchange.client = nullptr;
    entry.job->cancel("its client closed the connection");
  }
}

void Server::on_request(Client& client, Connection::Incoming incoming) {
  Connection& connection = *client.connection;
  retire_jobs();  // so that a request finds nothing of a job whose verdict its client has seen
  std::string tag = incoming.request.tag;
  auto reply = [&](std::string line) {
    connection.send(std::move(line));
    return Result<>();
  };
  auto handle = Overloaded{
      [&](protocol::Run& request) {
        return run_when_zygote_is_known(client, std::move(request), std::move(incoming));
      },
      [&](protocol::Kill& request) { return kill(client, tag, request); },
      [&](protocol::Status&) {
        return reply(protocol::status_line(tag, status(connection.peer())));
      },
      [&](protocol::ListJobs&) {
        return reply(protocol::jobs_line(tag, list_jobs(connection.peer())));
      },
      [&](protocol::ListTenants&) { return list_tenants(client, tag); },
      [&](protocol::GetMetrics&) { return send_metrics(client, tag); },
      [&](protocol::RemoveTenant& request) { return remove_tenant(client, tag, request.name); },
      [&](protocol::Reload&) { return reload(client, tag); },
      [&](protocol::GetProperty& request) { return get_property(client, tag, request); },
      [&](protocol::SetProperty& request) { return set_property(client, tag, request); },
      [&](protocol::Start& unit) { return control(client, tag, RcCommand::kStart, unit.name); },
      [&](protocol::Stop& unit) { return control(client, tag, RcCommand::kStop, unit.name); },
      [&](protocol::Restart& unit) { return control(client, tag, RcCommand::kRestart, unit.name); },
      [&](protocol::AddZygote& request) { return add_zygote(client, tag, std::move(request)); },
      [&](protocol::RemoveZygote& request) { return remove_zygote(client, tag, request); },
      [&](protocol::ListZygotes& request) { return list_zygotes(client, tag, request); },
  };
  Result<protocol::Operation> operation = std::move(incoming.request.operation);
  // A reload may have struck the peer off since it connected.
  if (Result<> known = check_may_connect(connection.peer()); !known)
    operation = Failure(known.error());
  Result<> handled = operation ? std::visit(handle, *operation) : Failure(operation.error());
  if (handled) return;
  connection.send(protocol::error_line(tag, handled.error()));
  telemetry_->metrics().count_refusal();
}

Result<jobs::Order> Server::make_order(const Peer& peer, protocol::Run request,
                                       std::vector<Fd> stdio) {
  if (state_ == State::kDraining) return fail("the daemon is shutting down");
  request.tenant = TRY(choose_tenant(peer, request.tenant));
  std::shared_ptr<pool::ZygoteHandle> found = TRY(find_zygote(request.zygote, request.tenant));
  const ZygoteConfig& zygote = found->config();
  bool needs_arguments = zygote.kind == ZygoteKind::kExec || zygote.kind == ZygoteKind::kNative;
  if (needs_arguments && request.argv.empty() && !request.explain)
    return fail("argv: missing or empty");
  if (request.capture && !stdio.empty()) return fail("capture: send it or descriptors, not both");
  if ((request.learn || request.explain) && !peer.is_operator) {
    return fail("{}: only the operator may use it", request.learn ? "learn" : "explain");
  }
  Fd console;
  if (!request.terminal.empty()) {
    if (stdio.size() != 4)
      return fail("terminal: send stdio and then a socket, four descriptors in all");
    console = std::move(stdio.back());
    stdio.pop_back();
  }
  TRY(jobs::check_stdio(stdio));

  // Without a daemon there is no config, and the command line is the operator's grant.
  std::optional<Capabilities> granted;
  if (one_shot_) granted = std::exchange(request.options.capabilities, std::nullopt);
  Description description =
      TRY(authorize(peer, zygote, tenants_.config_of(request.tenant), request.options));
  TRY(core_.protections.require(request.options));
  if (zygote.owner) TRY(check_owned_job(description));
  if (zygote.owner && request.learn) return fail("learn: use a zygote that has no owner");
  if (granted) description.capabilities = granted;
  return jobs::Order{std::move(request), std::move(description), std::move(found),
                     std::move(stdio),   std::move(console),     jobs::Tenants::making_for(peer)};
}

// Unless its section says otherwise, no declared tenant can take more than half of the daemon, and
// neither can a pattern's tenants together.
jobs::Admission::Bounds Server::bounds_for(const std::optional<TenantName>& tenant) const {
  const TenantConfig* config = tenants_.config_of(tenant);
  if (config == nullptr) return {.tenant = {capacity_.jobs, kOperatorQueue}};
  size_t half = std::max<size_t>(capacity_.jobs / 2, 1);
  size_t running = config->jobs.value_or(half);
  if (config->options.pids) running = std::min<size_t>(running, *config->options.pids);
  size_t waiting = config->queue.value_or(kUsualTenantQueue);
  if (!config->pattern) return {.tenant = {running, waiting}};
  return {.tenant = {running, waiting},
          .pattern = config->name,
          .share = {std::max(half, running), std::max(kUsualPatternQueue, waiting)}};
}

Result<> Server::run(Client& client, protocol::Run request, Connection::Incoming incoming) {
  jobs::Order order =
      TRY(make_order(client.connection->peer(), std::move(request), std::move(incoming.fds)));
  if (order.request.explain) {
    explain(client, incoming.request.tag, order);
    return {};
  }
  std::string id = next_job_id();
  JobEntry& entry = jobs_[id];
  entry.exchange = {&client, incoming.request.tag, client.connection->promise_reply()};
  client.jobs.insert(id);

  jobs::Job::Observer observer{[&exchange = entry.exchange, &job = entry.job, id](pid_t pid) {
                                 if (exchange.client == nullptr) return;
                                 exchange.client->connection->send(protocol::started_line(
                                     exchange.tag, id, pid, job->warnings()));
                               },
                               [this, id](auto outcome, auto ticket) {
                                 on_job_over(id, std::move(outcome), std::move(ticket));
                               }};
  start_job(id, std::move(order), std::move(incoming.reserved), std::move(observer));
  return {};
}

std::string Server::next_job_id() { return fmt::format("{}-{}", id_prefix_, ++serial_); }

void Server::start_job(const std::string& id, jobs::Order order,
                       std::vector<events::Subscription> reserved, jobs::Job::Observer observer) {
  jobs::Admission::Bounds bounds = bounds_for(order.request.tenant);
  JobEntry& entry = jobs_[id];
  entry.reserved = std::move(reserved);
  entry.job =
      std::make_unique<jobs::Job>(core_, tenants_, id, std::move(order), std::move(observer));
  entry.job->start(admission_, bounds);
}

void Server::on_job_over(const std::string& id, Result<protocol::Outcome> outcome,
                         std::shared_ptr<jobs::Admission::Ticket> ticket) {
  Exchange& exchange = jobs_.at(id).exchange;
  protocol::Summary summary = outcome
                                  ? outcome->summary()
                                  : protocol::Summary{.id = id, .message = outcome.error().message};
  size_t captured = 0;
  if (outcome && outcome->captured) {
    captured = outcome->captured->out.size() + outcome->captured->err.size();
  }
  // A job whose output the daemon still holds keeps its place, which bounds that memory.
  if (captured <= kShortReplyBytes) ticket = nullptr;
  auto encode = [tag = exchange.tag, outcome = std::move(outcome)] {
    return outcome ? protocol::finished_line(tag, *outcome)
                   : protocol::error_line(tag, outcome.error());
  };
  auto deliver = [this, &exchange, summary = std::move(summary), ticket](std::string line) mutable {
    if (exchange.client != nullptr) exchange.client->connection->send(std::move(line), ticket);
    answered_.push_back(std::move(summary));
    if (!retiring_) retiring_ = core_.loop->after(kClientsTurn, [this] { retire_jobs(); });
  };
  if (captured <= kShortReplyBytes) return deliver(encode());
  exchange.pending = core_.bulk_worker->run(std::move(encode), std::move(deliver));
}

void Server::retire_jobs() {
  retiring_ = {};
  for (protocol::Summary& summary : std::exchange(answered_, {})) {
    auto entry = jobs_.extract(summary.id);
    if (Client* client = entry.mapped().exchange.client) client->jobs.erase(summary.id);
    record(entry.mapped().job->order(), std::move(summary));
  }
}

void Server::cancel_jobs(const std::string& reason) {
  for (auto& [id, entry] : jobs_) entry.job->cancel(reason);
}

bool Server::has_unsent_replies() const {
  return std::ranges::any_of(clients_,
                             [](const auto& client) { return client.first->has_unsent(); });
}

}  // namespace brood::daemon

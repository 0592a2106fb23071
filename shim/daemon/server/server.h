// Serves clients: identifies each peer, and carries out its requests.
#pragma once

#include <map>
#include <memory>
#include <set>

#include "shim/daemon/init/supervisor.h"
#include "shim/daemon/jobs/job.h"
#include "shim/daemon/server/added_zygotes.h"
#include "shim/daemon/server/connection.h"
#include "shim/daemon/server/generation.h"
#include "shim/daemon/server/refusals.h"
#include "shim/daemon/telemetry/telemetry.h"

namespace brood::daemon {

class Server {
 public:
  enum class State : uint8_t { kStarting, kReady, kDraining };

  struct Capacity {
    size_t jobs = 0;
    size_t connections = 0;
    size_t idle_tenants = 0;
  };

  struct Controls {
    init::Supervisor& supervisor;
    std::function<events::Subscription(Reloader::Done)> reload;
  };

  // A reload changes `config` and `zygotes` in place, and then calls follow_reload.
  Server(pool::Core& core, const Config& config, const pool::Zygotes& zygotes,
         jobs::Tenants& tenants, Controls controls, Capacity capacity, bool one_shot);

  Result<> start_telemetry(telemetry::Settings settings);
  // `zygote` serves the requests that name none.
  void accept(Fd socket, std::string_view zygote = kDefaultZygote);
  void follow_reload();
  State state() const { return state_; }
  void set_state(State state) { state_ = state; }
  // So that a daemon that is stopping waits for no tenant's preload.
  void stop_unready_zygotes();
  void cancel_jobs(const std::string& reason);

  bool has_clients() const { return !clients_.empty(); }
  bool has_jobs() const { return !jobs_.empty(); }
  bool has_unsent_replies() const;

 private:
  struct Client;
  // What a request keeps until it has been answered.
  struct Exchange {
    Client* client = nullptr;  // null once it has gone
    std::string tag;
    events::Subscription promise;
    events::Subscription pending;
    events::Subscription hold;
  };
  struct Client {
    std::unique_ptr<Connection> connection;
    std::set<std::string> jobs;
    std::map<uint64_t, Exchange> exchanges;  // other than jobs
    events::Subscription android_wait;
  };
  struct JobEntry {
    Exchange exchange;
    std::vector<events::Subscription> reserved;
    std::unique_ptr<jobs::Job> job;
  };
  struct PeerUsage {
    size_t connections = 0;
    std::shared_ptr<Allowance> allowance;
  };

  Result<> admit_client(Fd& socket, std::string_view zygote);
  static Result<> check_may_connect(const Peer& peer);
  void on_closed(Connection& connection);
  void on_request(Client& client, Connection::Incoming incoming);

  Result<> run(Client& client, protocol::Run request, Connection::Incoming incoming);
  Result<jobs::Order> make_order(const Peer& peer, protocol::Run request, std::vector<Fd> stdio);
  std::string next_job_id();
  void start_job(const std::string& id, jobs::Order order,
                 std::vector<events::Subscription> reserved, jobs::Job::Observer observer);
  jobs::Admission::Bounds bounds_for(const std::optional<TenantName>& tenant) const;
  void on_job_over(const std::string& id, Result<protocol::Outcome> outcome,
                   std::shared_ptr<jobs::Admission::Ticket> ticket);
  void retire_jobs();

  bool is_declared(const std::string& name, const std::optional<TenantName>& tenant) const;
  Result<std::shared_ptr<pool::ZygoteHandle>> find_zygote(const std::string& name,
                                                          const std::optional<TenantName>& tenant);
  Result<> run_when_zygote_is_known(Client& client, protocol::Run request,
                                    Connection::Incoming incoming);
  Result<TenantName> choose_owner(const Client& client,
                                  const std::optional<TenantName>& asked) const;
  Result<> add_zygote(Client& client, const std::string& tag, protocol::AddZygote request);
  Result<> remove_zygote(Client& client, const std::string& tag,
                         const protocol::RemoveZygote& request);
  Result<> list_zygotes(Client& client, const std::string& tag,
                        const protocol::ListZygotes& request);
  std::vector<pool::OwnedZygote*> declared_for(const TenantName& owner) const;
  Result<> stop_zygotes_of(const TenantName& owner);

  Result<> kill(Client& client, const std::string& tag, const protocol::Kill& request);
  protocol::DaemonStatus status(const Peer& peer) const;
  std::vector<protocol::JobStatus> list_jobs(const Peer& peer) const;
  protocol::TenantStatus tenant_status(const TenantName& name) const;
  protocol::DaemonStatus status_with_storage() const;
  Result<> send_metrics(Client& client, const std::string& tag);
  void explain(Client& client, const std::string& tag, const jobs::Order& order);
  void record(const jobs::Order& order, protocol::Summary outcome);
  Result<> list_tenants(Client& client, const std::string& tag);
  Result<> remove_tenant(Client& client, const std::string& tag, const TenantName& name);

  void on_android_request(Client& client, Result<protocol::android::Request> request,
                          Connection::Incoming incoming);
  Result<> run_detached(Client& client, protocol::Run request, Connection::Incoming incoming);
  Result<> answer_query(Client& client, protocol::android::Query query);

  Result<> check_may_control(const Client& client) const;
  Result<> reload(Client& client, const std::string& tag);
  Result<> get_property(Client& client, const std::string& tag,
                        const protocol::GetProperty& request);
  Result<> set_property(Client& client, const std::string& tag,
                        const protocol::SetProperty& request);
  Result<> control(Client& client, const std::string& tag, RcCommand::Verb verb,
                   const std::string& name);

  // Registers a request that is answered later. The function sends its reply, if any, and ends it.
  std::pair<Exchange&, std::function<void(std::string)>> begin_exchange(Client& client);

  pool::Core& core_;
  const Config& config_;
  const pool::Zygotes& zygotes_;
  jobs::Tenants& tenants_;
  Controls controls_;
  Capacity capacity_;
  bool one_shot_;
  State state_ = State::kStarting;

  std::string id_prefix_;
  uint64_t serial_ = 0;
  jobs::Admission admission_;
  AddedZygotes added_;
  std::unique_ptr<telemetry::Telemetry> telemetry_;
  Refusals refusals_;
  std::map<uid_t, PeerUsage> peers_;
  std::map<const Connection*, Client> clients_;
  std::map<std::string, JobEntry> jobs_;
  std::vector<protocol::Summary> answered_;  // jobs that have yet to be recorded and taken down
  events::Subscription retiring_;
};

}  // namespace brood::daemon

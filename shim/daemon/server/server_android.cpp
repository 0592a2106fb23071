// Requests in Android's format. A job's takes the same road as a JSON one, but its reply is only a
// pid, so the cause of a refusal goes to the log.

#include <sys/utsname.h>

#include "base/files.h"
#include "base/log.h"
#include "base/text.h"
#include "shim/daemon/server/server.h"

namespace brood::daemon {
namespace {

namespace android = protocol::android;

std::string refusal(uid_t peer, const Error& error) {
  log("Android request from uid {}: {}", peer, printable(error.message, 500));
  return android::failure_reply();
}

std::string abi_list(const ZygoteConfig& zygote) {
  utsname host{};
  uname(&host);
  return zygote.abis.empty() ? host.machine : join(zygote.abis, ",");
}

}  // namespace

void Server::on_android_request(Client& client, Result<android::Request> request,
                                Connection::Incoming incoming) {
  retire_jobs();
  const Peer& peer = client.connection->peer();
  auto handle = Overloaded{
      [&](protocol::Run& run) { return run_detached(client, std::move(run), std::move(incoming)); },
      [&](android::Query query) { return answer_query(client, query); }};
  Result<> handled = check_may_connect(peer).and_then(
      [&] { return request ? std::visit(handle, *request) : Failure(request.error()); });
  if (handled) return;
  client.connection->answer(refusal(peer.uid, handled.error()));
  telemetry_->metrics().count_refusal();
}

Result<> Server::run_detached(Client& client, protocol::Run request,
                              Connection::Incoming incoming) {
  Connection& connection = *client.connection;
  request.zygote = connection.zygote();
  while (!incoming.fds.empty() && incoming.fds.size() < 3) {
    incoming.fds.push_back(TRY(open_file("/dev/null", O_RDWR)));
  }
  jobs::Order order =
      TRY(make_order(connection.peer(), std::move(request), std::move(incoming.fds)));

  // The job is no client's, so it goes on when the connection closes. This says whether it has.
  auto unanswered = std::make_shared<Connection*>(&connection);
  client.android_wait = events::Subscription([unanswered] { *unanswered = nullptr; });
  auto answer = [unanswered](std::string reply) {
    if (Connection* open = std::exchange(*unanswered, nullptr)) open->answer(std::move(reply));
  };
  bool wrapped = order.description.invoke_with.has_value();
  std::string id = next_job_id();
  jobs::Job::Observer observer{
      [=](pid_t pid) { answer(android::started_reply(pid, wrapped)); },
      [=, this, uid = connection.peer().uid](auto outcome, auto ticket) {
        answer(outcome ? android::failure_reply() : refusal(uid, outcome.error()));
        on_job_over(id, std::move(outcome), std::move(ticket));
      }};
  start_job(id, std::move(order), std::move(incoming.reserved), std::move(observer));
  return {};
}

Result<> Server::answer_query(Client& client, android::Query query) {
  Connection& connection = *client.connection;
  std::shared_ptr<pool::ZygoteHandle> zygote = TRY(find_zygote(connection.zygote(), std::nullopt));
  if (query == android::Query::kAbiList) {
    connection.answer(android::text_reply(abi_list(zygote->config())));
    return {};
  }
  if (query == android::Query::kPid && zygote->pid() != 0) {
    connection.answer(android::text_reply(std::to_string(zygote->pid())));
    return {};
  }
  // Waking a zygote is a use of it.
  const Peer& peer = connection.peer();
  std::optional<TenantName> tenant = TRY(choose_tenant(peer, std::nullopt));
  TRY(authorize(peer, zygote->config(), tenants_.config_of(tenant), {}));
  bool was_lazy = zygote->state() == pool::ZygoteHandle::State::kLazy;
  // The callback holds the zygote, which a reload may retire meanwhile.
  client.android_wait =
      zygote->when_preloaded([=, this, &client, &connection](const Result<>& outcome) {
        // It must not go away inside its own call.
        client.android_wait = core_.loop->after({}, [zygote] {});
        if (!outcome) return connection.answer(refusal(connection.peer().uid, outcome.error()));
        connection.answer(query == android::Query::kPid
                              ? android::text_reply(std::to_string(zygote->pid()))
                              : android::number_reply(was_lazy ? 0 : 1));
      });
  return {};
}

}  // namespace brood::daemon

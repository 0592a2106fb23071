// The operator's requests about the boot: reload, properties, and starting and stopping.

#include "shim/daemon/server/server.h"

namespace brood::daemon {

Result<> Server::check_may_control(const Client& client) const {
  if (one_shot_) return fail("no daemon is running");
  if (client.connection->peer().is_operator) return {};
  return fail("only the operator may control the daemon and its services");
}

Result<> Server::reload(Client& client, const std::string& tag) {
  TRY(check_may_control(client));
  auto [exchange, reply] = begin_exchange(client);
  exchange.pending = controls_.reload([tag, reply = reply](const auto& warnings) {
    reply(warnings ? protocol::reloaded_line(tag, *warnings)
                   : protocol::error_line(tag, warnings.error()));
  });
  return {};
}

Result<> Server::get_property(Client& client, const std::string& tag,
                              const protocol::GetProperty& request) {
  TRY(check_may_control(client));
  Properties shown = controls_.supervisor.properties();
  if (request.name) shown = {{*request.name, std::string(property(shown, *request.name))}};
  client.connection->send(protocol::properties_line(tag, shown));
  return {};
}

Result<> Server::set_property(Client& client, const std::string& tag,
                              const protocol::SetProperty& request) {
  TRY(check_may_control(client));
  TRY(controls_.supervisor.set_property(request.name, request.value));
  client.connection->send(protocol::done_line(tag));
  return {};
}

Result<> Server::control(Client& client, const std::string& tag, RcCommand::Verb verb,
                         const std::string& name) {
  TRY(check_may_control(client));
  auto [exchange, reply] = begin_exchange(client);
  auto done = [tag, reply = reply](const Result<>& outcome) {
    reply(outcome ? protocol::done_line(tag) : protocol::error_line(tag, outcome.error()));
  };
  Result<events::Subscription> waiting = controls_.supervisor.control(verb, name, done);
  if (waiting && *waiting) {
    exchange.pending = std::move(*waiting);
  } else {
    done(waiting ? Result<>() : Failure(waiting.error()));
  }
  return {};
}

void Server::follow_reload() {
  added_.retire_all();
  for (auto& [key, client] : clients_) {
    client.connection->set_peer(identify_peer(config_, key->peer().uid, core_.operator_uid()));
  }
}

}  // namespace brood::daemon

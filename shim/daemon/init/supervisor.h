// Brood's init: runs a config's actions, and keeps its services and zygotes as they say.
// It lives on the daemon's loop, and no job's path leads through it.
#pragma once

#include <list>

#include "policy/config.h"
#include "shim/daemon/init/service.h"

namespace brood::init {

class Supervisor {
 public:
  using Done = Actions::Done;

  struct Setup {
    std::string socket_path;  // the daemon's, beside which services have theirs
    Properties properties;
    // Something `critical` keeps dying, and the daemon is to stop.
    std::function<void(Error)> on_fatal;
  };

  Supervisor(pool::Core& core, events::Worker& worker, Setup setup);

  // At first, and after each reload.
  void configure(const Config& config, const pool::Zygotes& zygotes);
  // Fires the boot events. The zygotes start once the actions are done, or wait for a program.
  void boot();
  void on_zygotes_up();

  // Runs no further action. Then stop_services, until is_quiet.
  void halt();
  void stop_services(bool at_once);
  bool is_quiet() const;

  // ---- For the operator ----
  const Properties& properties() const { return actions_.properties(); }
  Result<> set_property(const std::string& name, const std::string& value, const Cause& cause = {});
  // `verb` is kStart, kStop or kRestart. If the unit is not yet as it should be, this returns a
  // Subscription, and calls `done` when it is, or has failed.
  Result<events::Subscription> control(RcCommand::Verb verb, const std::string& name, Done done);
  std::vector<protocol::ServiceStatus> status() const;

 private:
  // How far the boot has come. A halt leaves it there.
  enum class Phase : uint8_t { kConfiguring, kRunningActions, kStartingZygotes, kZygotesUp };

  template <class T>
  T& add_unit(std::map<std::string, std::unique_ptr<T>>& units, std::unique_ptr<T> unit,
              const std::string& name);
  void configure_service(const ServiceConfig& config);
  void start_newcomer(Service& service);
  void start_zygotes();
  std::vector<Unit*> units() const;
  Result<Unit*> find(const std::string& name) const;

  Result<events::Subscription> perform(const RcCommand& command, const Cause& cause, Done done);
  Result<events::Subscription> execute(const RcCommand& command, Done done);
  Result<events::Subscription> execute_service(const std::string& name, const Cause& cause,
                                               Done done);
  void order(RcCommand::Verb verb, Unit& unit, const Cause& cause);
  void order_class(RcCommand::Verb verb, const std::string& name, const Cause& cause);
  void on_change(Unit& unit);
  void on_restarting(Unit& unit);
  void count_death(Unit& unit);

  events::Subscription launch(const ServiceConfig& config, ServiceRun::Observer observer,
                              Service::Launched launched);
  std::unique_ptr<ServiceRun> make_run(ServiceConfig config, ServiceRun::Observer observer);

  Stage stage_;
  std::function<void(Error)> on_fatal_;
  Actions actions_;
  std::vector<std::string> exported_;  // KEY=VALUE, for every service
  std::set<std::string> started_classes_;
  Phase phase_ = Phase::kConfiguring;
  events::FairQueue<std::function<void()>> waiting_for_zygotes_;

  std::map<std::string, std::unique_ptr<ZygoteUnit>> zygotes_;
  std::map<std::string, std::unique_ptr<Service>> services_;
  std::vector<Service*> service_order_;              // as in the config
  std::list<std::unique_ptr<ServiceRun>> programs_;  // of `exec` commands
  std::vector<events::Subscription> watches_;
};

}  // namespace brood::init

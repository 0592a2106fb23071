// The parts of a config that Android's init has too: actions and services.
#pragma once

#include <sys/types.h>

#include <optional>
#include <string>
#include <vector>

#include "policy/description.h"
#include "policy/rc_reader.h"

namespace brood {

// One line of an action, or what follows `onrestart`.
struct RcCommand {
  enum Verb : uint8_t {
    kTrigger,
    kStart,
    kStop,
    kRestart,
    kRestartIfRunning,
    kEnable,
    kClassStart,
    kClassStop,
    kClassReset,
    kClassRestart,
    kExec,
    kExecBackground,
    kExecStart,
    kSetprop,
    kWrite,
    kMkdir,
    kExport,
  };
  Verb verb = kTrigger;
  std::vector<std::string> arguments;  // their properties are expanded when it runs
  Description identity;                // what stands before the "--" of an `exec`
  std::string folder;                  // where relative paths start
  Location where;

  std::string_view name() const;
  bool names_a_service() const;
};

struct ActionConfig {
  struct Condition {
    std::string property;
    std::string value;  // "*" is any but the empty one
  };
  std::string event;  // without one, a change of one of its properties runs it
  std::vector<Condition> conditions;
  std::vector<RcCommand> commands;
  Location where;
};

struct SocketConfig {
  std::string name;
  int type = 0;  // SOCK_*
  bool pass_credentials = false;
  mode_t mode = 0;
  std::optional<std::string> user;
  std::optional<std::string> group;
  bool operator==(const SocketConfig&) const = default;
};

// The options that services and zygotes share.
struct Supervision {
  std::vector<std::string> classes = {"default"};
  bool disabled = false;
  bool oneshot = false;
  bool critical = false;
  // The daemon gives up if it dies more than four times within this. Zero means never.
  std::optional<Duration> critical_window;
  std::optional<Duration> restart_period;
  ActionConfig onrestart;
  std::vector<SocketConfig> sockets;
};

struct ServiceConfig {
  std::string name;
  std::vector<std::string> command;  // its properties are expanded at each start
  std::string folder = "/";
  std::string zygote;  // the one that it is forked from, if any
  Supervision supervision;
  Description options;
  bool own_pids = false;
  bool own_mounts = false;

  struct Memcg {
    std::optional<int64_t> limit_percent;
    std::optional<std::string> limit_property;
    std::optional<Bytes> soft_limit;
    std::optional<int64_t> swappiness;
  } memcg;

  bool overrides = false;
  // Its section's words, by which a reload tells whether it has changed.
  std::string source;
  Location where;
};

}  // namespace brood

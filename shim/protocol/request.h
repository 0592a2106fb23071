// Requests of the JSON protocol (docs/protocol.md), checked and parsed into types.
#pragma once

#include <csignal>
#include <optional>
#include <string>
#include <variant>
#include <vector>

#include "policy/description.h"

namespace brood::protocol {

constexpr size_t kMaxRequestBytes = 16 << 20;
constexpr size_t kMaxTagBytes = 1024;
constexpr size_t kMaxArgumentBytes = 2 << 20;  // argv and options together, about what execve takes
constexpr size_t kMaxStrings = 65536;

struct Run {
  std::string zygote;
  std::optional<TenantName> tenant;
  std::vector<std::string> argv;
  Description options;
  bool capture = false;
  std::string input;              // its stdin, with capture
  bool sockets_as_pipes = false;  // so that the job can open them as /dev/stdin and the like
  bool learn = false;             // allow every system call, and list those that it made
  bool explain = false;           // run nothing, and say what the job would get
  std::vector<int> terminal;  // which of 0, 1 and 2 a terminal of the job's own replaces, in order
};

struct Kill {
  std::optional<std::string> id;  // without one: this connection's jobs that have the same tag
  int signal = SIGTERM;
  bool whole_group = false;
};

struct Status {};
struct ListJobs {};
struct ListTenants {};
struct GetMetrics {};
struct RemoveTenant {
  TenantName name;
};

// Each is about the zygotes that one tenant owns. A peer that has just one need not name it.
struct AddZygote {
  std::optional<TenantName> tenant;
  std::string name;
  std::string parent;
  std::vector<std::string> preload;  // has passed check_added_preloads
};
struct RemoveZygote {
  std::optional<TenantName> tenant;
  std::string name;
};
struct ListZygotes {
  std::optional<TenantName> tenant;
};

struct Reload {};
struct GetProperty {
  std::optional<std::string> name;  // without one, all of them
};
struct SetProperty {
  std::string name;
  std::string value;
};
// Each names a service or a zygote.
struct Start {
  std::string name;
};
struct Stop {
  std::string name;
};
struct Restart {
  std::string name;
};

using Operation = std::variant<Run, Kill, Status, ListJobs, ListTenants, GetMetrics, RemoveTenant,
                               Reload, GetProperty, SetProperty, Start, Stop, Restart, AddZygote,
                               RemoveZygote, ListZygotes>;

struct Request {
  std::string tag;  // as JSON text; empty if there is none
  Result<Operation> operation = fail("no request");
};

// An error names the field. The tag survives it, so that the reply can carry it.
// `zygote` is for a `run` that names none.
Request parse_request(std::string_view line, std::string_view zygote = "exec");

// The line, with its newline, that parse_request reads back as `operation`.
std::string request_line(const Operation& operation, std::string_view tag = "");

}  // namespace brood::protocol

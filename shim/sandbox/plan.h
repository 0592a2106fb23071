// What specialization is to do. The daemon resolves a sandbox description into these plans, so
// the spare looks nothing up and decides nothing. A step whose members are empty is skipped.
#pragma once

#include <optional>
#include <string>
#include <vector>

#include "base/wire.h"
#include "policy/description.h"
#include "shim/sandbox/cgroup_view.h"
#include "shim/sandbox/credentials.h"
#include "shim/sandbox/gate.h"
#include "shim/sandbox/terminal.h"

namespace brood::sandbox {

struct ResourceLimit {
  int64_t resource = 0;
  uint64_t soft = 0;
  uint64_t hard = 0;
};

// A file to write the process's pid to. In a cgroup's file it is "0", which means the writer.
struct PidFile {
  Fd file;
  std::string name;
  std::string text;
  WIRE_MEMBERS(file, name, text)

  bool is_cgroups() const { return text == "0"; }
};

struct LandlockPlan {
  std::vector<std::string> readable;
  std::vector<std::string> writable;
  WIRE_MEMBERS(readable, writable)
};

struct Namespace {
  Fd handle;
  int kind = 0;  // CLONE_NEW*
  WIRE_MEMBERS(handle, kind)
};

// The part that no request can change, carried out before parking.
struct Preparation {
  Fd keeper;                       // a pidfd
  int namespaces = 0;              // the CLONE_NEW* of the keeper's that are still to be joined
  std::vector<Namespace> handles;  // in place of both, where the keeper is out of the spare's reach
  bool own_accounts = false;
  Capabilities bounding_set;
  bool no_new_privileges = true;
  std::optional<LandlockPlan> landlock;
  std::optional<FilterProgram> filter;  // it must allow the steps of a Launch, bar mounting
  std::vector<PidFile> cgroups;
  CgroupView cgroup_view;
  WIRE_MEMBERS(keeper, namespaces, handles, own_accounts, bounding_set, no_new_privileges, landlock,
               filter, cgroups, cgroup_view)
};

// What makes a sandbox one tenant's. It comes with the request, or ahead of it.
struct Tenancy {
  std::optional<uint64_t> scratch_bytes;  // where it is not what the keeper made
  StorageMode storage = StorageMode::kNone;
  Fd storage_tree;  // a detached mount of the tenant's files; without it, storage is temporary
  std::string passwd_lines;
  std::string group_lines;
  WIRE_MEMBERS(scratch_bytes, storage, storage_tree, passwd_lines, group_lines)
};

// The request's part.
struct Launch {
  std::vector<std::string> argv;
  bool executes = false;  // argv is a program, whatever the zygote's kind
  std::vector<std::string> env;
  std::vector<Fd> stdio;  // 0, 1 and 2, or none for /dev/null
  Fd stdin_copied;        // a pipe from the relay: a newline once stdin is whole, or else the cause
  std::optional<TerminalPlan> terminal;

  std::vector<PidFile> pid_files;
  CgroupView cgroup_view;
  Tenancy tenancy;

  std::vector<ResourceLimit> rlimits;
  std::optional<int64_t> priority;
  std::optional<IoPriority> ioprio;
  std::optional<int64_t> oom_score_adjust;
  std::optional<mode_t> umask;
  std::string name;

  Identity identity;
  Fd user_namespace;  // of an owned zygote, which has its capabilities only there
  CapabilitySets capabilities;
  std::string seclabel;
  std::string workdir;
  std::optional<FilterProgram> filter;  // unless the Preparation had it
  bool own_keyring = false;  // the filter may allow keyctl, and the session keyring is the zygote's

  WIRE_MEMBERS(argv, executes, env, stdio, stdin_copied, terminal, pid_files, cgroup_view, tenancy,
               rlimits, priority, ioprio, oom_score_adjust, umask, name, identity, user_namespace,
               capabilities, seclabel, workdir, filter, own_keyring)
};

}  // namespace brood::sandbox

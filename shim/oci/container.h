// A container as the runtime remembers it from one command to the next: a folder under --root.
//
//   container.json   what `delete` must undo, written before any of it is done
//   config.json      the configuration as it was at `create`
//   process          the pid and start time of its first process, once `create` has succeeded
//   start            the socket on which that process waits, until `start`
//
// A command that changes the container holds a flock on the folder.
#pragma once

#include "shim/oci/config.h"

namespace brood::oci {

enum class Status : uint8_t { kCreating, kCreated, kRunning, kPaused, kStopped };
std::string_view to_string(Status status);

struct Record {
  std::string bundle;
  std::string rootfs;
  std::string created;
  cgroups::ContainerGroup group;
  bool chrooted = false;  // its root is not that of its mount namespace
  bool new_keyring = true;
  bool own_pids = false;  // it has a new pid namespace, so nothing outlives its first process
};

class Container {
 public:
  // Takes the id, and the lock.
  static Result<Container> claim(const std::string& root, const std::string& id);
  // Fails with ENOENT if there is none.
  static Result<Container> open(const std::string& root, const std::string& id);

  // Waits for other commands, and reads the container again. If `impatient`, it goes on without
  // the lock after a while.
  Result<> lock(bool impatient = false);
  void unlock();

  Result<> save_record() const;
  Result<> save_config(const Config& config) const;
  Result<> save_process(pid_t pid);
  Result<Config> config() const;

  Result<Fd> listen_for_start() const;
  // Connects to the waiting process, which from then on counts as running.
  Result<Fd> connect_to_start() const;

  const std::string& id() const { return id_; }
  Status status() const;
  // Of its first process. Both are of use only while the status is created, running or paused.
  pid_t pid() const { return pid_; }
  int pidfd() const { return pidfd_.get(); }
  bool is_alive() const;
  uid_t owner() const;

  // The state as the specification defines it.
  Object state(Status status, pid_t pid, const Config* config) const;

  // Whether it has stopped, and its cgroup or scope now holds processes that are not its own.
  Result<bool> is_superseded() const;

  Result<> kill_and_wait() const;
  // Kills it, undoes all that `create` did, and runs the poststop hooks of `config`.
  Result<> destroy(const Config* config);

  Record record;

 private:
  Container(std::string id, std::string path, Fd folder)
      : id_(std::move(id)), path_(std::move(path)), folder_(std::move(folder)) {}

  Result<> load();
  Result<> save(const std::string& name, std::string_view text) const;
  bool still_exists() const;

  std::string id_;
  std::string path_;
  Fd folder_;
  bool locked_ = false;
  pid_t pid_ = 0;
  Fd pidfd_;
};

}  // namespace brood::oci

// Cgroups as directories, on either version: holding one, and removing those that nobody holds.
//
// A live Brood holds a flock on its group. Unlike a pid in the name, that means the same in every
// pid namespace, and the kernel releases it however the holder dies. Only a holder removes a group.
#pragma once

#include <sys/types.h>

#include <string>
#include <vector>

#include "base/fd.h"

namespace brood::cgroups {

// "brood-" and 16 random hexadecimal digits.
Result<std::string> new_daemon_name();

// Makes the directory if need be, and takes the flock `operation` on it. Anyone who can read a
// directory can lock it, so `mode` must let nobody else read.
Result<Fd> make_and_hold(int parent, const std::string& name, mode_t mode, int operation);

// Removes every daemon's group in `parent` that is this user's and that nobody holds.
void sweep(int parent);

// Removes a cgroup with all beneath it, killing whatever is still there.
Result<> remove_tree(int parent, const std::string& name);

// Fills a new child of a v1 cpuset, which admits no process until it has CPUs and memory nodes.
Result<> inherit_cpuset(int parent, const std::string& name);

Result<std::vector<std::string>> child_groups(int directory);
// Sorted. On v2 a process that this pid namespace cannot see is listed as 0.
Result<std::vector<pid_t>> processes_in(int directory);

// The number after `key` at the start of a line of an open file, or with no key the first number.
Result<uint64_t> read_counter(int file, std::string_view key = "");

}  // namespace brood::cgroups

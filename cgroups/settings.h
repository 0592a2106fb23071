// What the limits of a job or a tenant ask of its cgroup, so that they mean the same on v1 and v2.
#pragma once

#include <functional>
#include <string>

#include "cgroups/cgroups.h"
#include "cgroups/home.h"

namespace brood::cgroups {

// Writes a value to one file of the cgroup that is being set up.
using Writer = std::function<Result<>(Controller, const std::string& file, const std::string&)>;

// The controllers that enforce `limits`.
Controllers controllers_for(const Limits& limits);

// Takes a cgroup from the limits `from` to the limits `to`. `above` is what its ancestors impose.
Result<> move_limits(const Home& home, const Writer& write, const Limits& above, const Limits& from,
                     const Limits& to);

// The list of CPUs that a cgroup gets when it asks for `wanted`, or for nothing.
Result<std::string> granted_cpus(const Home& home, const Limits& above,
                                 const std::optional<std::string>& wanted);

// Fails where a job could escape its memory limit into swap.
Result<> check_swap(const Home& home);

}  // namespace brood::cgroups

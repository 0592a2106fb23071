// Sets of CPUs, in the kernel's list format: "0-2,5".
#pragma once

#include <bitset>
#include <string>
#include <string_view>

#include "base/result.h"

namespace brood::cgroups {

using CpuSet = std::bitset<8192>;  // the most that Linux can be built for

Result<CpuSet> parse_cpu_list(std::string_view text);
std::string format_cpu_list(const CpuSet& cpus);

}  // namespace brood::cgroups

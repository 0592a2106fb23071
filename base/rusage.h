// What the kernel reports with a wait status.
#pragma once

#include <sys/resource.h>

#include <chrono>

namespace brood {

inline std::chrono::microseconds cpu_time(const rusage& usage) {
  return std::chrono::seconds(usage.ru_utime.tv_sec + usage.ru_stime.tv_sec) +
         std::chrono::microseconds(usage.ru_utime.tv_usec + usage.ru_stime.tv_usec);
}

}  // namespace brood

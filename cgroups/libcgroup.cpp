#include "cgroups/libcgroup.h"

#include <libcgroup.h>

#include <cstdlib>
#include <mutex>

namespace brood::cgroups::libcgroup {
namespace {

std::mutex library_mutex;

int initialize() {
  static const int status = [] {
    // Its own logger prints to standard output, which in a one-shot run is the job's.
    cgroup_set_logger([](void*, int, const char*, va_list) {}, CGROUP_LOG_ERROR, nullptr);
    return cgroup_init();
  }();
  return status;
}

}  // namespace

std::optional<std::string> mount_point(const char* controller) {
  std::scoped_lock lock(library_mutex);
  char* found = nullptr;
  if (initialize() != 0 || cgroup_get_subsys_mount_point(controller, &found) != 0) return {};
  std::string path = found;
  free(found);
  return path;
}

bool create(const char* controller, const std::string& path) {
  std::scoped_lock lock(library_mutex);
  if (initialize() != 0) return false;
  cgroup* group = cgroup_new_cgroup(path.c_str());
  bool created = group != nullptr && cgroup_add_controller(group, controller) != nullptr &&
                 cgroup_create_cgroup(group, /*ignore_ownership=*/1) == 0;
  cgroup_free(&group);
  return created;
}

}  // namespace brood::cgroups::libcgroup

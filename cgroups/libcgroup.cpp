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

// Describes one group in one hierarchy to libcgroup, and runs `action` on the description.
template <class Action>
bool with_group(const char* controller, const std::string& path, Action action) {
  std::scoped_lock lock(library_mutex);
  int status = initialize();
  if (status == 0) {
    cgroup* group = cgroup_new_cgroup(path.c_str());
    cgroup_controller* part = group ? cgroup_add_controller(group, controller) : nullptr;
    status = part ? action(group, part) : ECGFAIL;
    cgroup_free(&group);
  }
  return status == 0;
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
  return with_group(controller, path, [](cgroup* group, cgroup_controller*) {
    return cgroup_create_cgroup(group, /*ignore_ownership=*/1);
  });
}

bool set(const char* controller, const std::string& path, const std::string& file,
         const std::string& value) {
  return with_group(controller, path, [&](cgroup* group, cgroup_controller* part) {
    int status = cgroup_add_value_string(part, file.c_str(), value.c_str());
    return status != 0 ? status : cgroup_modify_cgroup(group);
  });
}

}  // namespace brood::cgroups::libcgroup

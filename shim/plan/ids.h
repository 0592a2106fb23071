// The uids that Brood gives out. Each is also its holder's gid.
//
// They lie in a range that neither Debian nor systemd assigns, far above users and subordinate ids.
#pragma once

#include <sys/types.h>

namespace brood::plan {

struct Ids {
  uid_t gateway = 1'899'999'999;
  uid_t zygote = 1'900'000'000;
  uid_t first_tenant = 1'900'000'001;
  uid_t tenant_count = 9'999'999;
  uid_t first_guest = 1'910'000'000;

  // For a job without a tenant. No two live jobs on a host have one pid, so none share a uid.
  uid_t guest(pid_t pid) const { return first_guest + pid; }
};

}  // namespace brood::plan

// Turns a process that is inside a container's root into its payload, through the steps that every
// job takes. Both `create` and `exec` end here.
#pragma once

#include "shim/oci/config.h"

namespace brood::oci {

struct Payload {
  Process process;
  Capabilities bounding_set;
  sandbox::CapabilitySets capabilities;
  std::optional<sandbox::FilterProgram> filter;
  std::vector<int> kept_fds;  // besides stdio and the channel
  bool new_keyring = true;
  bool groups_are_fixed = false;
  bool reports_exec = false;  // a failed exec is the runtime's error, not the payload's
};

// In the runtime. Warns of capabilities that cannot be granted, as the specification asks.
Result<Payload> plan_payload(const Config& config, const Process& process, int preserved_fds);

// The home of `uid`, given the text of an image's /etc/passwd. "/" if it has no entry.
std::string home_in_passwd(std::string_view passwd, uid_t uid);

// In the container, before become_payload().
Result<> adopt_user_namespace(const Config& config, const Process& process);
// Sends the master to the runtime.
Result<> open_terminal(int root, const Process& process, const ParentChannel& runtime);
// Needs the host's /proc.
Result<> label_next_exec(const Process& process);

// In the container, with every capability. `await_start` runs when only the filter and the exec
// are left, and may replace the channel. Returns only if it fails.
Result<> become_payload(const Config& config, Payload payload, ParentChannel& runtime,
                        const std::function<Result<>(const Words& env)>& await_start);

}  // namespace brood::oci

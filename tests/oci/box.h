// A bundle with busybox for its root, and shell scripts that drive brood-oci on it.
#pragma once

#include "tests/support/command.h"
#include "tests/support/expect.h"
#include "tests/support/temp_dir.h"

namespace brood::test {

constexpr const char* kMaps =
    R"("uidMappings": [{"containerID": 0, "hostID": 100000, "size": 2000}],
       "gidMappings": [{"containerID": 0, "hostID": 200000, "size": 2000}])";

// An item for "/mounts".
std::string bind_mount(const char* source, const char* destination, const char* options);

class Box {
 public:
  // Starts from what `brood-oci spec` writes, with no terminal and a writable root.
  Box();

  const TempDir& dir() const { return dir_; }

  // A JSON merge patch for config.json, in which "$B" is the bundle's path.
  Box& patch(const std::string& json);
  // Adds an item to a list, such as "/mounts".
  Box& add(const std::string& pointer, const std::string& json);
  // Gives it a new user namespace with kMaps, whose root owns the image.
  Box& with_user_namespace();
  // The container's program becomes this shell script.
  Box& runs(const std::string& script);

  // Runs a bash script in the bundle, in a private mount namespace, and returns stdout and stderr
  // together. It has `oci`, `status ID`, and `await COMMAND...`, which retries until that succeeds.
  // Its containers are deleted afterwards.
  std::string script(const std::string& text) const;
  // The same under in-own-cgroups, for whatever writes absolute cgroup paths or needs controllers.
  std::string script_in_own_cgroups(const std::string& text, const Words& env = {}) const;

  // What a container that runs `script` prints.
  std::string run(const std::string& script);
  // The error of a `run` that must fail, and leave no container.
  std::string refusal() const;

 private:
  std::string bash(const Words& wrapper, const std::string& text, const Words& env) const;

  TempDir dir_;
};

bool host_is_cgroup_v2();

// Shell functions: `podman` with a store in the bundle, `run` for its run command, and the root as
// the image localhost/box.
std::string podman_prelude(const std::string& cgroup_manager);

}  // namespace brood::test

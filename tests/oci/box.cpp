#include "tests/oci/box.h"

#include <nlohmann/json.hpp>

#include "base/json.h"

namespace brood::test {
namespace {

constexpr const char* kPrelude = R"sh(
exec 8>&2 2>&1
# Under emulation, a few commands of an engine outlast the time that a script may be silent for.
slowly() { printf '\0' >&8; command "$@" 8>&-; }
cd "$B"
oci() { "$OCI" --root "$B/state" "$@"; }
status() { oci state "$1" | sed -n 's/^  "status": "\(.*\)".*/\1/p'; }
is() { [ "$(status "$1")" = "$2" ]; }
await() { for _ in {1..3000}; do "$@" 2>/dev/null && return; sleep 0.02; done; echo "never: $*"; }
clean() { for id in $(ls "$B/state" 2>/dev/null); do oci delete --force "$id"; done; }
trap clean EXIT
)sh";

Json parse_for(const TempDir& dir, std::string text) {
  for (size_t at = 0; (at = text.find("$B", at)) != std::string::npos;)
    text.replace(at, 2, dir.path());
  return must(parse_json(text));
}

template <class Change>
void edit(const TempDir& dir, Change change) {
  Json config = must(read_json_file(dir.path("config.json")));
  change(config);
  dir.write("config.json", json_text(config));
}

}  // namespace

std::string bind_mount(const char* source, const char* destination, const char* options) {
  return fmt::format(R"({{"source": "{}", "destination": "{}", "options": ["{}"]}})", source,
                     destination, options);
}

Box::Box() {
  shell(fmt::format(R"(cd {}; {} spec; mkdir -p rootfs/bin; cp /bin/busybox rootfs/bin
                       cd rootfs/bin; for name in sh cat echo sleep true tty id dd grep; do
                       ./busybox ln -s busybox $name; done)",
                    dir_.path(), built("bin/brood-oci")));
  patch(
      R"({"process": {"terminal": false, "args": ["sleep", "300"]}, "root": {"readonly": false}})");
}

Box& Box::patch(const std::string& json) {
  edit(dir_, [&](Json& config) { config.merge_patch(parse_for(dir_, json)); });
  return *this;
}

Box& Box::add(const std::string& pointer, const std::string& json) {
  edit(dir_,
       [&](Json& config) { config[Json::json_pointer(pointer)].push_back(parse_for(dir_, json)); });
  return *this;
}

Box& Box::with_user_namespace() {
  script("chown -R 100000:200000 rootfs");
  return add("/linux/namespaces", R"({"type": "user"})")
      .patch(fmt::format(R"({{"linux": {{{}}}}})", kMaps));
}

Box& Box::runs(const std::string& script) {
  edit(dir_, [&](Json& config) { config["process"]["args"] = Words{"sh", "-c", script}; });
  return *this;
}

std::string Box::bash(const Words& wrapper, const std::string& text, const Words& env) const {
  Words variables = {"B=" + dir_.path(), "OCI=" + built("bin/brood-oci"), "HOME=" + dir_.path()};
  Finished finished =
      Command(wrapper + Words{"bash", "-c", kPrelude + text}, variables + env).finish();
  std::erase(finished.err, '\0');
  return finished.out + finished.err;
}

std::string Box::script(const std::string& text) const {
  return bash(geteuid() == 0 ? Words{"unshare", "--mount", "--propagation", "private"} : Words(),
              text, {});
}

std::string Box::script_in_own_cgroups(const std::string& text, const Words& env) const {
  return bash({BROOD_SOURCE_DIR "/tests/oci/in-own-cgroups"}, text, env);
}

std::string Box::run(const std::string& script) { return runs(script).script("oci run a"); }

std::string Box::refusal() const {
  std::string said = script("oci run a; echo \"exit $?, left [$(oci list -q)]\"");
  expect_contains(said, "exit 1, left []\n");
  return said;
}

bool host_is_cgroup_v2() { return access("/sys/fs/cgroup/cgroup.controllers", F_OK) == 0; }

std::string podman_prelude(const std::string& cgroup_manager) {
  return "manager=" + cgroup_manager + R"sh(
podman() {
  slowly podman --root "$B/store" --runroot "$B/run" --tmpdir "$B/tmp" --storage-driver vfs \
    --cgroup-manager $manager --events-backend none --log-level error --runtime "$OCI" "$@"
}
run() {
  podman run --network none --ulimit nofile=1024:1024 --ulimit nproc=1024:1024 --log-driver k8s-file \
    --security-opt apparmor=unconfined "$@"
}
mkdir -p .config/containers
echo '{"default": [{"type": "insecureAcceptAnything"}]}' >.config/containers/policy.json
tar -C rootfs -c . | podman import -q - localhost/box >/dev/null
)sh";
}

}  // namespace brood::test

#include "shim/oci/container.h"

#include <poll.h>
#include <sys/file.h>
#include <sys/stat.h>

#include <algorithm>
#include <csignal>

#include "base/files.h"
#include "base/log.h"
#include "base/paths.h"
#include "base/probe.h"
#include "base/process.h"
#include "base/sockets.h"
#include "base/text.h"
#include "cgroups/systemd.h"
#include "shim/oci/hooks.h"
#include "shim/sandbox/namespaces.h"

namespace brood::oci {
namespace {

constexpr const char* kRecordFile = "container.json";
constexpr const char* kConfigFile = "config.json";
constexpr const char* kProcessFile = "process";
constexpr const char* kStartSocket = "start";
constexpr int kDeathPatienceMs = 10'000;

Result<> check_id(const std::string& id) {
  auto allowed = [](unsigned char c) { return isalnum(c) != 0 || strchr("_+-.", c) != nullptr; };
  if (id.empty() || id == "." || id == ".." || !std::ranges::all_of(id, allowed)) {
    return fail("invalid container id '{}': use letters, digits and _+-.", printable(id));
  }
  return {};
}

// Engines look for these words.
Failure does_not_exist(const std::string& id) {
  return Failure(Error{fmt::format("container {} does not exist", id), ENOENT});
}

// With its start time, a pid names one process for as long as the machine is up.
Result<std::string> identify(pid_t pid) {
  std::string text = TRY(read_file(fmt::format("/proc/{}/stat", pid)));
  auto fields = split(std::string_view(text).substr(text.rfind(')') + 1), ' ');
  if (fields.size() < 21) return fail("/proc/{}/stat has too few fields", pid);
  return fmt::format("{} {}\n", pid, fields[20]);
}

bool ends_within(int pidfd, int milliseconds) {
  pollfd watched{pidfd, POLLIN, 0};
  return TEMP_FAILURE_RETRY(poll(&watched, 1, milliseconds)) > 0;
}

}  // namespace

std::string_view to_string(Status status) {
  constexpr std::array kNames = {"creating", "created", "running", "paused", "stopped"};
  return kNames.at(static_cast<size_t>(status));
}

Result<Container> Container::claim(const std::string& root, const std::string& id) {
  TRY(check_id(id));
  TRY(make_directories(root, 0711));
  std::string path = join_path(root, id);
  if (mkdir(path.c_str(), 0700) < 0) {
    return errno == EEXIST ? fail("container {} already exists", id) : fail_errno("make {}", path);
  }
  Container container(id, path, TRY(open_file(path, O_RDONLY | O_DIRECTORY)));
  TRY(container.lock());
  return container;
}

Result<Container> Container::open(const std::string& root, const std::string& id) {
  TRY(check_id(id));
  std::string path = join_path(root, id);
  Result<Fd> folder = open_file(path, O_RDONLY | O_DIRECTORY);
  if (!folder && folder.error().code == ENOENT) return does_not_exist(id);
  Container container(id, path, TRY(std::move(folder)));
  TRY(container.load());
  return container;
}

bool Container::still_exists() const {
  struct stat named {};
  struct stat held {};
  return stat(path_.c_str(), &named) == 0 && fstat(folder_.get(), &held) == 0 &&
         held.st_nlink > 0 && named.st_ino == held.st_ino;
}

Result<> Container::lock(bool impatient) {
  for (int tries = 0; flock(folder_.get(), LOCK_EX | (impatient ? LOCK_NB : 0)) < 0; ++tries) {
    if (errno != EINTR && errno != EWOULDBLOCK) return fail_errno("lock {}", path_);
    if (tries == 200) break;
    usleep(10'000);
  }
  locked_ = true;
  if (!still_exists()) return does_not_exist(id_);
  return pid_ == 0 ? load() : Result<>();
}

void Container::unlock() {
  flock(folder_.get(), LOCK_UN);
  locked_ = false;
}

// A file is missing if `create` has not come that far, or never did.
Result<> Container::load() {
  if (auto process = TRY(if_present(read_file_at(folder_.get(), kProcessFile)))) {
    pid_ = to_number<pid_t>(split(*process, ' ')[0]).value_or(0);
    // Opened first, so that the answer is about the process that the descriptor holds.
    Result<Fd> pidfd = open_pidfd(pid_);
    if (!pidfd && pidfd.error().code != ESRCH && pidfd.error().code != EINVAL &&
        pidfd.error().code != ENOENT) {
      return Failure(pidfd.error());
    }
    if (pidfd) {
      Result<std::string> identity = identify(pid_);
      if (!identity && !ends_within(pidfd->get(), 0)) return Failure(identity.error());
      if (identity == *process) pidfd_ = std::move(*pidfd);
    }
  }

  Result<std::string> text = read_file_at(folder_.get(), kRecordFile);
  if (text ? text->empty() : text.error().code == ENOENT) return {};
  Document document = TRY(context(Document::parse(TRY(std::move(text))), "{}", path_));
  Field top = document.root();
  record = {.bundle = top["bundle"].text(),
            .rootfs = top["rootfs"].text(),
            .created = top["created"].text(),
            .chrooted = top["chrooted"].is_true(),
            .new_keyring = top["newKeyring"].is_true(),
            .own_pids = top["ownPids"].is_true()};
  record.group.mark = top["mark"].text();
  record.group.unit = top["unit"].text();
  for (const Field& place : top["cgroups"].items()) {
    record.group.places.push_back({place["controllers"].text(), place["mount"].absolute_path(),
                                   place["path"].absolute_path(),
                                   place["existing"].absolute_path()});
  }
  return context(document.outcome(), "{}/{}", path_, kRecordFile);
}

// Not synced, since no container outlives the machine.
Result<> Container::save(const std::string& name, std::string_view text) const {
  Fd draft = TRY(open_at(folder_.get(), "draft", O_WRONLY | O_CREAT | O_TRUNC, 0600));
  TRY(context(write_all(draft.get(), text), "{}/{}", path_, name));
  TRY(check(renameat(folder_.get(), "draft", folder_.get(), name.c_str()), "save {}", name));
  return {};
}

Result<> Container::save_record() const {
  Object top;
  top.text("bundle", record.bundle).text("rootfs", record.rootfs).text("created", record.created);
  top.text("unit", record.group.unit).flag("chrooted", record.chrooted);
  top.flag("newKeyring", record.new_keyring).flag("ownPids", record.own_pids);
  top.text("mark", record.group.mark);
  for (const cgroups::Place& place : record.group.places) {
    Object item;
    item.text("controllers", place.controllers).text("mount", place.mount);
    top.append("cgroups", item.text("path", place.path).text("existing", place.existing));
  }
  return save(kRecordFile, top.line());
}

Result<> Container::save_config(const Config& config) const {
  return save(kConfigFile, json_text(config.document.root().json()));
}

Result<> Container::save_process(pid_t pid) {
  pid_ = pid;
  pidfd_ = TRY(open_pidfd(pid));
  return save(kProcessFile, TRY(identify(pid)));
}

Result<Config> Container::config() const {
  return read_config(join_path(path_, kConfigFile), record.bundle);
}

Result<Fd> Container::listen_for_start() const {
  Fd listener = TRY(own(socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0), "make a socket"));
  TRY(bind_unix(listener.get(), join_path(path_, kStartSocket)));
  TRY(check(listen(listener.get(), 1), "listen for start"));
  return listener;
}

Result<Fd> Container::connect_to_start() const {
  Fd connection = TRY(connect_unix(join_path(path_, kStartSocket)));
  TRY(check(unlinkat(folder_.get(), kStartSocket, 0), "remove the start socket"));
  return connection;
}

bool Container::is_alive() const { return pidfd_ && !ends_within(pidfd_.get(), 0); }

Status Container::status() const {
  if (pid_ == 0 && !locked_) {
    if (flock(folder_.get(), LOCK_SH | LOCK_NB) < 0) return Status::kCreating;
    flock(folder_.get(), LOCK_UN);
    // It may have been finished since it was read.
    if (faccessat(folder_.get(), kProcessFile, F_OK, 0) == 0) return Status::kCreating;
  }
  if (!is_alive()) return Status::kStopped;
  if (record.group.is_frozen()) return Status::kPaused;
  return faccessat(folder_.get(), kStartSocket, F_OK, 0) == 0 ? Status::kCreated : Status::kRunning;
}

uid_t Container::owner() const {
  struct stat info {};
  fstat(folder_.get(), &info);
  return info.st_uid;
}

Object Container::state(Status status, pid_t pid, const Config* config) const {
  Object state;
  state.text("ociVersion", kSpecVersion).text("id", id_).text("status", to_string(status));
  state.number("pid", status == Status::kStopped ? 0 : pid).text("bundle", record.bundle);
  state.text("rootfs", record.rootfs).text("created", record.created);
  if (config) {
    if (Field notes = config->document.root()["annotations"])
      state.copy("annotations", notes.json());
  }
  return state;
}

Result<bool> Container::is_superseded() const {
  const cgroups::ContainerGroup& group = record.group;
  if (group.places.empty() || is_alive()) return false;
  // With no pid on record, the first process of a `create` that was killed may still be there.
  bool none_survives = record.own_pids && pid_ != 0;
  if (!none_survives && !TRY(group.has_anothers_mark())) return false;
  return !TRY(group.whole_unit().processes()).empty();
}

Result<> Container::kill_and_wait() const {
  if (!is_alive()) return {};
  std::ignore = signal_pidfd(pidfd(), SIGKILL);
  if (record.group.is_frozen()) TRY(record.group.signal_all(SIGKILL));
  if (!ends_within(pidfd(), kDeathPatienceMs)) return fail("process {} does not die", pid_);
  return {};
}

Result<> Container::destroy(const Config* config) {
  if (!TRY(is_superseded())) {
    TRY(kill_and_wait());
    TRY(record.group.remove());
    if (!record.group.unit.empty()) TRY(cgroups::systemd::stop_unit(record.group.unit));
  }
  if (Result<> released = sandbox::is_host_root() ? record.group.release_devices() : Result<>();
      !released) {
    log_warning("linux.resources.devices: {}", released.error().message);
  }
  for (const char* name : {kStartSocket, kProcessFile, kConfigFile, kRecordFile, "draft"}) {
    unlinkat(folder_.get(), name, 0);
  }
  TRY(check(rmdir(path_.c_str()), "remove {}", path_));
  if (config) run_hooks_and_warn(*config, kPoststop, *this, Status::kStopped);
  return {};
}

}  // namespace brood::oci

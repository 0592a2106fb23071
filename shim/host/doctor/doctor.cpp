#include "shim/host/doctor/doctor.h"

#include <sched.h>
#include <sys/syscall.h>

#include <nlohmann/json.hpp>

#include "base/files.h"
#include "base/json.h"
#include "base/paths.h"
#include "base/sockets.h"
#include "base/text.h"
#include "shim/daemon/daemon.h"
#include "shim/daemon/state/state_folder.h"
#include "shim/daemon/state/tree.h"
#include "shim/host/facilities.h"
#include "shim/host/platform.h"
#include "shim/host/trial.h"
#include "shim/host/user_namespace.h"
#include "shim/protocol/request.h"
#include "shim/sandbox/labels.h"
#include "shim/sandbox/landlock.h"
#include "shim/sandbox/mounts.h"

namespace brood::host {
namespace {

enum class Need : uint8_t { kAlways, kOnRequest };

class Report {
 public:
  // Returns whether it works.
  bool add(Need need, std::string_view facility, const Result<>& outcome,
           std::string_view if_good = "") {
    std::string_view mark = outcome ? "ok" : need == Need::kAlways ? "FAILED" : "missing";
    std::string_view remark = outcome ? if_good : outcome.error().message;
    // Several limits often have one cause.
    if (!outcome && std::exchange(last_cause_, remark) == remark) remark = "the same";
    if (outcome) last_cause_.clear();
    std::string line = fmt::format("{:<8}{:<18}{}", mark, facility, remark);
    (void)write_all(STDOUT_FILENO, fmt::format("{}\n", printable(trim(line), kWhole)));
    healthy_ = healthy_ && (outcome || need != Need::kAlways);
    return outcome.has_value();
  }

  void fail() { healthy_ = false; }
  bool healthy() const { return healthy_; }

 private:
  std::string last_cause_;
  bool healthy_ = true;
};

Result<> has(const Platform& platform, Protection protection) {
  const std::optional<std::string>& lack = platform.protections.lack(protection);
  return lack ? fail("{}", *lack) : Result<>();
}

// Makes a job's cgroup, and has a process join it.
Result<> try_limits(const Platform& platform, const cgroups::Limits& limits) {
  std::unique_ptr<cgroups::JobGroup> group = TRY(platform.cgroup->make_job_group("trial", limits));
  std::vector<Fd> entrances = TRY(group->open_entrances());
  TRY(try_in_child([&]() -> Result<> {
    for (const Fd& entrance : entrances) TRY(context(write_all(entrance.get(), "0"), "join"));
    return {};
  }));
  return group->usage().map([](const cgroups::Usage&) {});
}

void examine_cgroups(Report& report, const Platform& platform) {
  struct Limit {
    Need need;
    Protection protection;
    cgroups::Limits limits;
  };
  const Limit limits[] = {
      {Need::kAlways, kMemory, {.memory_bytes = 64 << 20}},
      {Need::kAlways, kPids, {.tasks = 8}},
      {Need::kOnRequest, kCpuTime, {}},
      {Need::kOnRequest, kCpus, {.millicpus = 500}},
      {Need::kOnRequest, kCpuset, {.cpuset = std::to_string(sched_getcpu())}},
  };
  for (const Limit& limit : limits) {
    report.add(limit.need, to_string(limit.protection),
               has(platform, limit.protection).and_then([&] {
                 return try_limits(platform, limit.limits);
               }));
  }
}

Result<> try_quota(const Platform& platform) {
  TRY(has(platform, kQuota));
  const char* scratch = getenv("TMPDIR");
  std::string folder = join_path(scratch && *scratch ? scratch : "/tmp", "brood-doctor-XXXXXX");
  if (mkdtemp(folder.data()) == nullptr) return fail_errno("make {}", folder);
  // Its mounts end with the child.
  Result<> tried = try_in_child([&]() -> Result<> {
    TRY(sandbox::unshare_mounts());
    auto state = TRY(state::StateFolder::open(folder, state::Holder::kDaemon, {}));
    TenantName name = TRY(TenantName::parse("trial"));
    TRY(state->open_tenant(name, Quota{Bytes{1 << 20}, 64}));
    return state->remove_tenant(name);
  });
  Fd parent = TRY(open_file(parent_of(folder), O_RDONLY | O_DIRECTORY));
  TRY(state::erase_tree(parent.get(), name_of(folder)));
  return tried;
}

// Returns whether a daemon could start.
bool examine_platform(Report& report) {
  Platform platform({});
  platform.claim_cgroup();
  if (!platform.kept_limits) return report.add(Need::kAlways, "limits", platform.kept_limits);
  Result<> privileged = platform.gain_privilege();
  report.add(Need::kAlways, "privilege", privileged,
             platform.is_rootless() ? "in a user namespace" : "root");
  if (privileged && !platform.is_rootless()) {
    report.add(Need::kOnRequest, "user namespaces", try_in_child([]() -> Result<> {
                 return enter_user_namespace().map([](const auto&) {});
               }),
               "which only ordinary users need");
  }
  bool usable = privileged && report.add(Need::kAlways, "/proc", check_proc());
  if (privileged) report.add(Need::kAlways, "uids", has(platform, kUids));
  examine_cgroups(report, platform);
  if (privileged) report.add(Need::kOnRequest, "quota", try_quota(platform));
  return usable;
}

// Runs `true` through a private daemon, which goes without whatever the host lacks.
Result<> try_job(Description options) {
  auto [near, far] = TRY(make_socket_pair(SOCK_STREAM));
  Trial daemon = TRY(Trial::start([&near = near, &far = far] {
    near.reset();
    return daemon::serve({.waived = ~ProtectionSet(), .only_client = std::move(far)});
  }));
  far.reset();
  protocol::Run request{.zygote = std::string(kDefaultZygote)};
  request.argv = {"true"};
  request.options = std::move(options);
  (void)send_with_fds(near.get(), protocol::request_line(request, ""), {});

  Json reply = {{"event", "started"}};
  std::string line;
  for (char next = 0; reply["event"] == "started" && read(near.get(), &next, 1) == 1;) {
    line += next;
    if (next == '\n') reply = parse_json(std::exchange(line, "")).value_or(Json::object());
  }
  near.reset();
  TRY(daemon.finish());
  if (reply.value("verdict", "") == "ok") return {};
  return fail("{}", reply.value("message", "`true` ended with " + json_text(reply)));
}

Result<> try_landlock() {
  if (TRY(sandbox::Landlock::make()).fd() >= 0) return {};
  return fail(
      "jobs have one wall around the file system, not two (add landlock to the kernel's "
      "lsm= argument, on Linux 5.19 or later)");
}

// A label that no host has tells whether a security module is there to refuse it.
Result<> try_seclabel() {
  Result<> entered = try_in_child([] { return sandbox::enter_security_label("brood doctor"); });
  if (entered || entered.error().message.find("runs neither") == std::string::npos) return {};
  return fail("this host runs neither AppArmor nor SELinux");
}

// The platform's rows come from a child, since settling changes a process for good.
bool examine_platform_apart(Report& report) {
  constexpr std::string_view kUnusable = "unusable";
  Result<> examined = try_in_child([&]() -> Result<> {
    if (!examine_platform(report)) return fail("{}", kUnusable);
    return report.healthy() ? Result<>() : fail("unhealthy");
  });
  if (!examined) report.fail();
  return examined || examined.error().message != kUnusable;
}

}  // namespace

Result<> doctor_command(flags::Arguments arguments) {
  flags::Command command{
      .usage = "doctor",
      .summary =
          "Tries each facility that Brood uses, as this user, and says how to mend what fails.\n"
          "FAILED marks what every job needs or has by default, and makes the exit status 1.\n"
          "missing marks what only some options need."};
  TRY(command.parse(arguments));

  Report report;
  Result<> has_calls = check_system_calls();
  report.add(Need::kAlways, "kernel", has_calls.and_then(check_kernel_version), kernel_release());
  if (examine_platform_apart(report) && has_calls &&
      report.add(Need::kAlways, "a job", try_job({}), "with namespaces, a root and seccomp")) {
    report.add(Need::kOnRequest, "network outbound",
               try_job({.network = Network{Network::kOutbound}}));
  }
  report.add(Need::kOnRequest, "Landlock", try_landlock());
  report.add(Need::kOnRequest, "seclabel", try_seclabel());
  if (!report.healthy()) std::exit(1);
  return {};
}

}  // namespace brood::host

#include "shim/daemon/pool/scrutiny.h"

#include <sys/stat.h>

#include <algorithm>

#include "base/files.h"
#include "base/process.h"
#include "base/text.h"
#include "shim/sandbox/namespaces.h"

namespace brood::pool {
namespace {

constexpr size_t kMostText = 2000;
constexpr size_t kMostLosses = 100;

Result<> tame(std::string& text) {
  text = printable(text, kMostText);
  return {};
}

// Signal 0 is never delivered. The call is the cheapest way to tell a pidfd.
Result<> check_is_pidfd(const Fd& fd) {
  Result<> signalled = signal_pidfd(fd.get(), 0);
  if (signalled || signalled.error().code == ESRCH) return {};
  return fail("it sent a descriptor that is not a process's");
}

Result<> check_is_listener(const Fd& fd) {
  char name[64] = {};
  std::ignore = readlink(fmt::format("/proc/self/fd/{}", fd.get()).c_str(), name, sizeof name - 1);
  if (std::string_view(name) == "anon_inode:seccomp notify") return {};
  return fail("it sent a descriptor that is not a filter's");
}

// The numbers after "NAME:" in a file of /proc. A process's own name cannot add a line there,
// because the kernel escapes it.
Result<std::vector<uint64_t>> numbers_of(std::string_view text, std::string_view name,
                                         int base = 10) {
  std::string label = fmt::format("\n{}:", name);
  size_t start = text.find(label);
  if (start == std::string_view::npos) return fail("/proc does not give a process's {}", name);
  text.remove_prefix(start + label.size());
  std::string line(text.substr(0, text.find('\n')));
  std::ranges::replace(line, '\t', ' ');
  std::vector<uint64_t> numbers;
  for (std::string_view word : split(line, ' ')) {
    if (word.empty()) continue;
    std::optional<uint64_t> number = to_number<uint64_t>(word, base);
    if (!number) return fail_code(ESRCH, "read a process's {}", name);
    numbers.push_back(*number);
  }
  return numbers;
}

Result<uint64_t> number_of(std::string_view text, std::string_view name, int base = 10) {
  std::vector<uint64_t> numbers = TRY(numbers_of(text, name, base));
  if (numbers.size() != 1) return fail("/proc does not give a process's {}", name);
  return numbers[0];
}

}  // namespace

Result<> vet_zygote(message::FromZygote& news) {
  auto vet_preloaded = [](message::Preloaded& preloaded) -> Result<> {
    if (!preloaded.shared_paths.empty()) return fail("it named files of the host's");
    preloaded.losses.resize(std::min(preloaded.losses.size(), kMostLosses));
    for (message::Loss& loss : preloaded.losses) TRY(tame(loss.text));
    return {};
  };
  return std::visit(Overloaded{
                        [](message::Failed& failed) { return tame(failed.cause); },
                        [](message::Unclean& unclean) { return tame(unclean.cause); },
                        [](message::Warning& warning) { return tame(warning.text); },
                        [](message::Preloading&) { return Result<>(); },
                        [](message::Succeeded& heir) { return check_is_pidfd(heir.pidfd); },
                        vet_preloaded,
                        [](auto&) -> Result<> { return fail("it spoke as a trusted zygote"); },
                    },
                    news);
}

Result<> vet_spare(message::FromSpare& news) {
  auto vet_done = [](message::Done& done) -> Result<> {
    if (done.listener) TRY(check_is_listener(done.listener));
    return done.self ? check_is_pidfd(done.self) : Result<>();
  };
  return std::visit(Overloaded{
                        [](message::Failed& failed) { return tame(failed.cause); },
                        [](message::Cold& cold) { return tame(cold.reason); },
                        vet_done,
                    },
                    news);
}

Result<ProcessStatus> ProcessStatus::parse(std::string_view text) {
  ProcessStatus status;
  for (uint64_t pid : TRY(numbers_of(text, "NSpid")))
    status.pids.push_back(static_cast<pid_t>(pid));
  if (status.pids.empty()) return fail("/proc does not give a process's NSpid");
  status.parent = static_cast<pid_t>(TRY(number_of(text, "PPid")));
  for (const char* name : {"Uid", "Gid", "Groups"}) {
    for (uint64_t id : TRY(numbers_of(text, name))) status.ids.push_back(id);
  }
  for (const char* name : {"CapInh", "CapPrm", "CapEff", "CapBnd", "CapAmb"}) {
    status.capabilities |= TRY(number_of(text, name, 16));
  }
  status.no_new_privileges = TRY(number_of(text, "NoNewPrivs")) != 0;
  status.filters = TRY(number_of(text, "Seccomp_filters"));
  status.threads = TRY(number_of(text, "Threads"));
  return status;
}

Result<Suspect> Suspect::find(int pidfd) {
  std::string about = TRY(read_file(fmt::format("/proc/self/fdinfo/{}", pidfd)));
  Suspect suspect;
  suspect.folder_ =
      TRY(open_file(fmt::format("/proc/{}", TRY(number_of(about, "Pid"))), O_PATH | O_DIRECTORY));
  TRY(signal_pidfd(pidfd, 0));  // so the pid was still its own when the folder was opened
  suspect.status_ = TRY(ProcessStatus::parse(TRY(read_file_at(suspect.folder_.get(), "status"))));
  return suspect;
}

Result<Fd> Suspect::open_namespace(int kind) const {
  return open_at(folder_.get(), fmt::format("ns/{}", sandbox::namespace_file(kind)), O_RDONLY);
}

Result<> Suspect::check_inside(const sandbox::Namespace& space, uid_t uid) const {
  std::string_view name = sandbox::namespace_file(space.kind);
  struct stat found {};
  struct stat wanted {};
  TRY(check(fstatat(folder_.get(), fmt::format("ns/{}", name).c_str(), &found, 0),
            "look at its {} namespace", name));
  TRY(check(fstat(space.handle.get(), &wanted), "look at a {} namespace", name));
  if (found.st_dev != wanted.st_dev || found.st_ino != wanted.st_ino) {
    return fail("it is not in the {} namespace that was made for it", name);
  }
  if (std::ranges::count(status_.ids, uid) == std::ssize(status_.ids)) return {};
  return fail("it has an id that is not its owner's");
}

// The capabilities are read first. Once they are gone, the namespaces are for good.
Result<> check_confined(int pidfd, const Confinement& wanted) {
  Suspect spare = TRY(Suspect::find(pidfd));
  const ProcessStatus& status = spare.status();
  if (status.capabilities != 0) return fail("it has kept a capability");
  if (!status.no_new_privileges || status.filters < wanted.filters) {
    return fail("it is not under its filter");
  }
  if (status.parent != wanted.parent) return fail("its parent is not Brood's keeper");
  if (status.threads != 1) return fail("it has started a thread");
  TRY(spare.check_inside(wanted.users, wanted.uid));
  for (const sandbox::Namespace& space : wanted.namespaces) {
    TRY(spare.check_inside(space, wanted.uid));
  }
  return {};
}

}  // namespace brood::pool

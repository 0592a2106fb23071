// The commands that only look: state, list, ps and events.
#include <poll.h>
#include <pwd.h>

#include <algorithm>

#include "base/files.h"
#include "base/paths.h"
#include "base/process.h"
#include "base/table.h"
#include "base/text.h"
#include "policy/values.h"
#include "shim/oci/commands.h"
#include "shim/oci/container.h"

namespace brood::oci {
namespace {

Result<int> print(std::string_view text) {
  TRY(write_all(STDOUT_FILENO, text));
  return 0;
}

flags::Flag format_flag(bool& json) {
  auto take = [&json](std::string_view format) -> Result<> {
    json = format == "json";
    if (!json && format != "table") return fail("must be table or json");
    return {};
  };
  return {"format", "FORMAT", "table or json", take, 'f'};
}

std::string owner_of(const Container& container) {
  const passwd* account = getpwuid(container.owner());
  return account ? account->pw_name : fmt::format("#{}", container.owner());
}

Object state_of(const Container& container) {
  Result<Config> config = container.config();
  return container.state(container.status(), container.pid(), config ? &*config : nullptr);
}

std::string command_line_of(pid_t pid) {
  std::string text = read_file(fmt::format("/proc/{}/cmdline", pid)).value_or("");
  std::ranges::replace(text, '\0', ' ');
  return printable(trim(text));
}

// What ps(1) prints with `options`, less the lines of other processes.
Result<std::string> filtered_ps(Words options, const std::vector<pid_t>& members) {
  options.insert(options.begin(), TRY(find_program("ps", "/usr/bin:/bin")));
  Ended ps = TRY(run_and_read(options, STDOUT_FILENO));
  if (ps.status != 0) return fail("ps {}", describe_status(ps.status));

  std::string kept;
  size_t column = 0;
  for (std::string_view line : split(ps.output, '\n')) {
    std::vector<std::string_view> words = split(line, ' ');
    std::erase(words, "");
    if (kept.empty()) {
      column = std::ranges::find(words, "PID") - words.begin();
      if (column == words.size()) return fail("ps prints no column PID with these options");
    } else if (column >= words.size() ||
               std::ranges::count(members, to_number<pid_t>(words[column])) == 0) {
      continue;
    }
    kept += fmt::format("{}\n", line);
  }
  return kept;
}

uint64_t oom_kills_in(const std::vector<cgroups::Figure>& figures) {
  auto found = std::ranges::find(figures, "memory/oomKills", &cgroups::Figure::first);
  return found == figures.end() ? 0 : found->second;
}

}  // namespace

Result<int> state_command(const CommandLine& call) {
  return print(state_of(TRY(Container::open(call.root, TRY(call.parse({}))[0]))).pretty());
}

Result<int> list_command(const CommandLine& call) {
  bool json = false;
  bool quiet = false;
  TRY(call.parse({format_flag(json), with_letter('q', flags::toggle("quiet", "only ids", quiet))},
                 0, 0));
  Result<Words> ids = list_directory(AT_FDCWD, call.root);
  if (!ids && ids.error().code == ENOENT) ids = Words();

  std::vector<Words> rows = {{"ID", "PID", "STATUS", "BUNDLE", "CREATED", "OWNER"}};
  Words lines;
  for (const std::string& id : TRY(std::move(ids))) {
    Result<Container> container = Container::open(call.root, id);
    if (!container) continue;  // it has just been deleted, or is no container
    Status status = container->status();
    rows.push_back({id, std::to_string(status == Status::kStopped ? 0 : container->pid()),
                    std::string(to_string(status)), container->record.bundle,
                    container->record.created, owner_of(*container)});
    lines.push_back(quiet
                        ? id + '\n'
                        : json_text(state_of(*container).text("owner", rows.back().back()).json()));
  }
  if (quiet) return print(join(lines, ""));
  return print(json ? fmt::format("[{}]\n", join(lines, ",")) : format_table(rows));
}

Result<int> ps_command(const CommandLine& call) {
  bool json = false;
  Words operands = TRY(call.parse({format_flag(json)}, 1, flags::Command::kAnyNumber));
  Container container = TRY(Container::open(call.root, operands[0]));
  Words options(operands.begin() + 1, operands.end());
  // Its own flag may follow the id too. To ps(1), -f takes no value.
  if (!options.empty() &&
      (options[0].starts_with("--format") ||
       (options[0] == "-f" && options.size() == 2 && !options[1].starts_with('-')))) {
    TRY(call.parse({format_flag(json)}));
    options.clear();
  }
  Words pids;
  std::vector<Words> rows = {{"PID", "CMD"}};
  std::vector<pid_t> members = TRY(container.record.group.processes());
  if (TRY(container.is_superseded())) members.clear();
  if (!options.empty() && !json) return print(TRY(filtered_ps(options, members)));
  for (pid_t pid : members) {
    rows.push_back({pids.emplace_back(std::to_string(pid)), json ? "" : command_line_of(pid)});
  }
  return print(json ? fmt::format("[{}]\n", join(pids, ",")) : format_table(rows));
}

Result<int> events_command(const CommandLine& call) {
  bool once = false;
  std::string interval = "5s";
  Words operands =
      TRY(call.parse({flags::toggle("stats", "print the figures once, and exit", once),
                      flags::text("interval", "DURATION", "between reports", interval)}));
  auto pause = std::chrono::ceil<std::chrono::milliseconds>(
      TRY(context(parse_duration(interval), "--interval")));
  if (pause.count() <= 0 || pause.count() > INT32_MAX) return fail("--interval: is out of range");
  Container container = TRY(Container::open(call.root, operands[0]));
  if (!container.is_alive()) return fail("container not running: {}", container.id());
  const cgroups::ContainerGroup& group = container.record.group;
  if (group.places.empty()) return fail("the container has no cgroup");

  // In runc's order, which scripts match on. An id holds nothing that JSON would escape.
  auto event = [&](const char* type, const std::string& rest) {
    return print(fmt::format(R"({{"type":"{}","id":"{}"{}}})"
                             "\n",
                             type, container.id(), rest));
  };
  uint64_t oom_kills = oom_kills_in(group.figures());
  for (bool ended = false;;) {
    std::vector<cgroups::Figure> figures = group.figures();
    for (; oom_kills < oom_kills_in(figures); ++oom_kills) TRY(event("oom", ""));
    if (ended) return 0;
    Object data;
    for (const auto& [path, value] : figures) data.number(path, value);
    TRY(event("stats", R"(,"data":)" + json_text(data.json())));
    if (once) return 0;
    pollfd watched{container.pidfd(), POLLIN, 0};
    ended = poll(&watched, 1, static_cast<int>(pause.count())) > 0;
  }
}

}  // namespace brood::oci

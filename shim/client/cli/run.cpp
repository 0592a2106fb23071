// `brood run` and `brood learn`: one job, with the caller's stdio and signals.

#include <poll.h>
#include <sys/signalfd.h>
#include <sys/stat.h>
#include <sys/wait.h>

#include <algorithm>
#include <nlohmann/json.hpp>

#include "base/files.h"
#include "base/json.h"
#include "base/log.h"
#include "base/paths.h"
#include "base/process.h"
#include "base/sockets.h"
#include "policy/config.h"
#include "policy/options.h"
#include "shim/client/cli/client.h"
#include "shim/client/cli/commands.h"
#include "shim/client/cli/explain.h"
#include "shim/client/cli/terminal.h"
#include "shim/protocol/locations.h"

namespace brood::cli {
namespace {

constexpr std::string_view kTag = "job";
constexpr int kForwarded[] = {SIGHUP,  SIGINT,  SIGQUIT, SIGTERM,
                              SIGUSR1, SIGUSR2, SIGALRM, SIGWINCH};

struct Invocation {
  protocol::Run request{.zygote = std::string(kDefaultZygote)};
  std::optional<std::string> socket;
  std::string state_folder = protocol::default_state_folder();
  std::optional<std::string> report;
  bool no_terminal = false;

  std::vector<flags::Flag> flags() {
    std::vector<flags::Flag> all = {
        flags::text("zygote", "NAME", "the zygote to fork (exec)", request.zygote),
        {"tenant", "NAME", "whose uid and /storage the job gets",
         [this](std::string_view text) {
           return TenantName::parse(text).map([this](auto name) { request.tenant = name; });
         }},
        flags::text("report", "FILE", "save the verdict there, as JSON", report),
        flags::toggle("no-terminal", "pass this terminal to the job, instead of one of its own",
                      no_terminal),
        socket_flag(socket),
        flags::text("state", "FOLDER", "the state folder, without a daemon (BROOD_STATE)",
                    state_folder),
        {"allow-unenforced", "NAME,...", protocol::kUnenforcedHelp,
         [](std::string_view names) {
           const char* earlier = getenv(protocol::kUnenforcedVariable);
           std::string both = fmt::format("{},{}", earlier ? earlier : "", names);
           setenv(protocol::kUnenforcedVariable, both.c_str(), 1);
           return Result<>();
         }},
    };
    for (const Option& option : all_options()) {
      all.push_back(
          {option.name, option.syntax, option.help, [this, &option](std::string_view text) {
             return option.parse(request.options, text, current_directory().value_or(""));
           }});
    }
    return all;
  }
};

// A signal that the caller ignores, as nohup has it do, is not forwarded.
Result<Fd> catch_signals() {
  sigset_t caught;
  sigemptyset(&caught);
  for (int number : kForwarded) {
    struct sigaction present {};
    sigaction(number, nullptr, &present);
    if (present.sa_handler != SIG_IGN) sigaddset(&caught, number);
  }
  TRY(check(sigprocmask(SIG_BLOCK, &caught, nullptr), "block signals"));
  return own(signalfd(-1, &caught, SFD_CLOEXEC), "make a signalfd");
}

// Forwards signals, and the terminal's traffic, until the daemon has something to say.
Result<> attend(Client& client, int signals, std::optional<Terminal>& terminal, bool started) {
  while (!client.has_reply()) {
    Terminal::Watched streams = terminal ? terminal->watched() : Terminal::Watched{{{-1}, {-1}}};
    pollfd watched[] = {{client.fd(), POLLIN, 0}, {signals, POLLIN, 0}, streams[0], streams[1]};
    TRY(check(TEMP_FAILURE_RETRY(poll(watched, std::size(watched), -1)), "poll"));
    if (terminal) TRY(terminal->serve({watched[2], watched[3]}));
    if (watched[0].revents != 0) break;
    if (watched[1].revents == 0) continue;

    signalfd_siginfo signal{};
    TRY(check(read(signals, &signal, sizeof signal), "read a signal"));
    // A signal would cancel a job that has not started.
    if (signal.ssi_signo == SIGWINCH && ((terminal && terminal->copy_size()) || !started)) continue;
    // A terminal signals a whole process group, and so does this.
    TRY(client.send(protocol::Kill{.signal = static_cast<int>(signal.ssi_signo),
                                   .whole_group = signal.ssi_code == SI_KERNEL},
                    kTag));
  }
  return {};
}

bool is_socket(int fd) {
  struct stat info {};
  return fstat(fd, &info) == 0 && S_ISSOCK(info.st_mode);
}

// Once the job holds the only copies, closing its stdout gives the reader an end of file, and
// closing its stdin gives the writer EPIPE. This process still needs stderr, and any terminal.
Result<> let_go_of_stdio() {
  Fd null = TRY(open_file("/dev/null", O_RDWR));
  for (int fd : {STDIN_FILENO, STDOUT_FILENO}) {
    if (isatty(fd) == 0) TRY(check(dup2(null.get(), fd), "descriptor {}", fd));
  }
  return {};
}

void show_warnings(const Json& reply) {
  for (const Json& warning : reply.value("warnings", Json())) log_line(warning.get<std::string>());
}

// Returns the `finished` message.
Result<Json> see_through(Client& client, int signals, const Invocation& invocation) {
  protocol::Run request = invocation.request;
  std::vector<int> fds = {STDIN_FILENO, STDOUT_FILENO, STDERR_FILENO};
  request.sockets_as_pipes = std::ranges::any_of(fds, is_socket);
  std::optional<Terminal> terminal;
  Fd console;
  if (!invocation.no_terminal) request.terminal = Terminal::descriptors_to_replace();
  if (!request.terminal.empty()) {
    auto [near, far] = TRY(make_socket_pair(SOCK_STREAM));
    terminal.emplace(request.terminal, std::move(near));
    console = std::move(far);
    fds.push_back(console.get());
    // First, so that --env wins.
    if (const char* type = getenv("TERM")) {
      request.options.env.insert(request.options.env.begin(), fmt::format("TERM={}", type));
    }
  }
  TRY(client.send(request, kTag, fds));
  console.reset();
  if (!request.learn) TRY(let_go_of_stdio());  // a profile may be written to /dev/stdout

  for (bool started = false;;) {
    TRY(attend(client, signals, terminal, started));
    Json reply = TRY(parse_json(TRY(client.read_reply())));
    std::string event = reply.value("event", "");
    // Once the job has started, an error can only be about a signal that came too late.
    if (event == "error" && !started) return fail("{}", reply.value("message", ""));
    if (event == "finished") return reply;
    show_warnings(reply);
    started = started || event == "started";
  }
}

// Says why Brood ended the job, which its exit status alone may not.
void say_why(const Json& finished) {
  std::string verdict = finished.value("verdict", "");
  if (verdict == "timeout") log("the job reached its timeout");
  if (verdict == "cpu-time") log("the job used up its cpu-time");
  if (verdict == "memory") log("the job was killed: it ran out of memory");
  if (verdict == "output") log("the job was killed: it reached its output limit");
  if (verdict == "seccomp")
    log("the job was killed: seccomp forbids {}", finished.value("syscall", ""));
  if (verdict == "cancelled") log("the job was cancelled: {}", finished.value("message", ""));
  if (verdict == "error") log("{}", finished.value("message", ""));
}

Result<Json> run_job(const Invocation& invocation) {
  Fd report;
  if (invocation.report) {
    report =
        TRY(context(open_file(*invocation.report, O_WRONLY | O_CREAT | O_TRUNC, 0666), "--report"));
  }
  Fd signals = TRY(catch_signals());
  Client client = TRY(Client::connect_or_start(invocation.socket, invocation.state_folder));
  Json finished = TRY(see_through(client, signals.get(), invocation));
  finished.erase("tag");
  if (report) TRY(context(write_all(report.get(), json_text(finished) + '\n'), "--report"));
  say_why(finished);
  return finished;
}

Result<int> explain_job(const Invocation& invocation, bool as_json) {
  Client client = TRY(Client::connect_or_start(invocation.socket, invocation.state_folder));
  TRY(client.send(invocation.request));
  std::string line = TRY(client.read_reply());
  Json reply = TRY(parse_json(line));
  if (reply["event"] == "error") return fail("{}", reply.value("message", ""));
  show_warnings(reply);
  TRY(write_all(STDOUT_FILENO, as_json ? line : describe_explanation(reply)));
  return 0;
}

Result<> write_profile(const std::string& file, const Json& calls) {
  SpawnOptions writer{.fds = {-1, STDOUT_FILENO, STDERR_FILENO}};
  std::string program = TRY(helper_path("brood-daemon"));
  writer.argv = {program, "write-profile", file};
  for (const Json& call : calls) writer.argv.push_back(call.get<std::string>());
  int status = 0;
  TRY(check(waitpid(TRY(spawn(writer)), &status, 0), "wait"));
  if (status != 0) return fail("the profile was not written");
  return {};
}

}  // namespace

Result<int> run_command(flags::Arguments arguments) {
  Invocation invocation;
  flags::Command command{.usage = "run [FLAG...] -- ARG...",
                         .summary =
                             "Runs one job in a fresh sandbox, with this process's stdio. Without "
                             "a daemon, it builds\n"
                             "the sandbox itself. Exits with the job's code; 128+N for signal N; "
                             "124 for a time limit;\n"
                             "125 if Brood refuses or fails; 126 and 127 as a shell does.",
                         .flags = invocation.flags(),
                         .most_operands = flags::Command::kAnyNumber,
                         .examples =
                             "  brood run --memory 64M --timeout 2s -- sh -c 'echo hello'\n"
                             "  brood run --bind .:/src --workdir /src -- make check\n"
                             "  brood run --zygote py --tenant acme -- -c 'import pandas'\n"};
  bool as_json = false;
  command.flags.insert(
      command.flags.begin(),
      {flags::toggle("explain", "run nothing, and show what the job would get",
                     invocation.request.explain),
       flags::toggle("json", "with --explain, print the daemon's reply", as_json)});
  invocation.request.argv = TRY(command.parse(arguments));
  if (invocation.request.explain) return explain_job(invocation, as_json);
  if (as_json) return fail("--json goes with --explain; --report saves a job's verdict");
  if (invocation.request.argv.empty() && invocation.request.zygote == kDefaultZygote) {
    return fail("nothing to run; usage: brood {}", command.usage);
  }
  return TRY(run_job(invocation)).value("exit_code", 125);
}

Result<int> learn_command(flags::Arguments arguments) {
  Invocation invocation;
  std::optional<std::string> out;
  flags::Command command{
      .usage = "learn --out FILE [FLAG...] -- ARG...",
      .summary =
          "Runs a job that you trust with every system call allowed, and writes a seccomp profile\n"
          "that allows just those it made. It takes the flags of `brood run`.",
      .flags = invocation.flags(),
      .fewest_operands = 1,
      .most_operands = flags::Command::kAnyNumber,
      .examples = "  brood learn --out sort.json -- sort /etc/services\n"};
  command.flags.insert(command.flags.begin(),
                       flags::text("out", "FILE", "the profile to write", out));
  invocation.request.argv = TRY(command.parse(arguments));
  if (!out) return fail("--out is missing; usage: brood {}", command.usage);
  invocation.request.learn = true;

  Json finished = TRY(run_job(invocation));
  int code = finished.value("exit_code", 125);
  // A job may well end with an error of its own, but one that was cut short has taught too little.
  if ((finished["verdict"] != "ok" && finished["verdict"] != "exit") || code == 126 ||
      code == 127) {
    log("{} was not written, because the job did not run to its end", *out);
    return code;
  }
  TRY(write_profile(*out, finished["syscalls"]));
  return code;
}

}  // namespace brood::cli

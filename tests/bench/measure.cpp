#include "tests/bench/measure.h"

#include <spawn.h>
#include <sys/wait.h>

#include <algorithm>
#include <chrono>
#include <cstdio>

#include "base/files.h"
#include "base/process.h"
#include "base/sockets.h"
#include "base/text.h"

namespace brood::bench {
namespace {

using test::expect_true;
using test::must;

double now_us() {
  using Microseconds = std::chrono::duration<double, std::micro>;
  return Microseconds(std::chrono::steady_clock::now().time_since_epoch()).count();
}

void wait_for_success(pid_t pid, std::string_view what) {
  int status = 0;
  expect_true(waitpid(pid, &status, 0) == pid && status == 0, what);
}

void exchange(int socket, const std::string& request) {
  must(write_all(socket, request + '\n'));
  std::string replies;
  while (!replies.ends_with('\n') || replies.find("\"verdict\"") == std::string::npos) {
    char buffer[4096];
    ssize_t count = read(socket, buffer, sizeof buffer);
    expect_true(count > 0, "the daemon replied");
    replies.append(buffer, count);
    expect_true(replies.find("\"error\"") == std::string::npos, replies);
  }
  expect_true(replies.find(R"("verdict":"ok")") != std::string::npos, replies);
}

// Of a figure that a file in /proc gives in KiB. The sum is in bytes.
double sum_of(const std::vector<pid_t>& pids, std::string_view file, std::string_view label) {
  double bytes = 0;
  for (pid_t pid : pids) {
    std::string text = read_file(fmt::format("/proc/{}/{}", pid, file)).value_or("");
    size_t line = text.find(label);
    if (line != std::string::npos) bytes += std::stod(text.substr(line + label.size())) * 1024;
  }
  return bytes;
}

}  // namespace

std::vector<Times> time_in_turn(const std::vector<Work>& works, int rounds, int pause_ms) {
  for (const Work& work : works) work();  // warms the page cache
  std::vector<std::vector<double>> samples(works.size());
  for (int round = 0; round < rounds; ++round) {
    for (size_t i = 0; i < works.size(); ++i) {
      usleep(pause_ms * 1000);
      double began = now_us();
      works[i]();
      samples[i].push_back(now_us() - began);
    }
  }
  std::vector<Times> times;
  for (std::vector<double>& taken : samples) {
    std::ranges::sort(taken);
    times.push_back({taken[taken.size() / 2], taken[(taken.size() - 1) * 99 / 100]});
  }
  return times;
}

double rate_of(const std::function<Work()>& prepare, int workers, int rounds) {
  fflush(stdout);
  double began = now_us();
  std::vector<pid_t> pids(workers);
  for (pid_t& pid : pids) {
    if ((pid = fork()) != 0) continue;
    try {
      Work work = prepare();
      for (int round = 0; round < rounds; ++round) work();
    } catch (const std::exception& error) {
      fprintf(stderr, "%s\n", error.what());
      _exit(1);
    }
    _exit(0);
  }
  for (pid_t pid : pids) wait_for_success(pid, "a worker succeeded");
  return workers * rounds / (now_us() - began) * 1e6;
}

Work spawning(const Words& argv, const Words& env) {
  return [argv, env] {
    pid_t pid = 0;
    int code = posix_spawn(&pid, argv[0].c_str(), nullptr, nullptr, c_strings(argv).data(),
                           c_strings(env).data());
    expect_true(code == 0, argv[0]);
    wait_for_success(pid, argv[0]);
  };
}

Work requesting(const test::Site& site, const Words& requests) {
  auto socket = std::make_shared<Fd>(must(connect_unix(site.socket())));
  return [socket, requests, next = size_t{0}]() mutable {
    exchange(socket->get(), requests[next++ % requests.size()]);
  };
}

Work requesting_floor(const Words& program) {
  auto [near, far] = must(make_socket_pair(SOCK_STREAM));
  pid_t server = must(spawn(
      {.argv = test::operator+({test::built("tests/bench-floor")}, program), .fds = {far.get()}}));
  std::shared_ptr<Fd> socket(new Fd(std::move(near)), [server](const Fd* closing) {
    delete closing;
    waitpid(server, nullptr, 0);
  });
  return [socket] { exchange(socket->get(), "{}"); };
}

Words bubblewrap(const Words& argv) {
  Words command;
  for (std::string_view word : split(
           "/usr/bin/bwrap --unshare-all --ro-bind /usr /usr --ro-bind /etc /etc --symlink usr/lib "
           "/lib --symlink usr/lib64 /lib64 --proc /proc --dev /dev --tmpfs /tmp --cap-drop ALL",
           ' ')) {
    command.emplace_back(word);
  }
  return test::operator+(command, argv);
}

double pss_of(const std::vector<pid_t>& pids) { return sum_of(pids, "smaps_rollup", "\nPss:"); }

double page_tables_of(const std::vector<pid_t>& pids) { return sum_of(pids, "status", "\nVmPTE:"); }

void Scorecard::at_most(const std::string& measure, double ratio, double limit) {
  rows_.push_back({measure, ratio, limit, true});
}

void Scorecard::at_least(const std::string& measure, double ratio, double limit) {
  rows_.push_back({measure, ratio, limit, false});
}

void Scorecard::note(const std::string& measure, double ratio) { at_most(measure, ratio, 0); }

std::string Scorecard::table() const {
  std::string text = "| measure | ratio | target |\n| --- | --- | --- |\n";
  for (const Row& row : rows_) {
    std::string target;
    if (row.limit != 0) {
      target = fmt::format("at {} {:.3g}{}", row.is_ceiling ? "most" : "least", row.limit,
                           row.share_of_limit() > 1 ? ": **missed**" : "");
    }
    text += fmt::format("| {} | {:.3g} | {} |\n", row.measure, row.ratio, target);
  }
  return text;
}

std::string Scorecard::chart() const {
  constexpr int kLeft = 480;
  constexpr int kTarget = 220;  // pixels from the start of a bar to the target line
  std::string bars;
  int top = 34;
  for (const Row& row : rows_) {
    if (row.limit == 0) continue;
    auto width = static_cast<int>(std::min(row.share_of_limit(), 1.5) * kTarget);
    std::string label = row.measure;
    std::erase(label, '`');
    bars += fmt::format(
        R"(<text x="{}" y="{}" text-anchor="end">{}</text>)"
        R"(<rect x="{}" y="{}" width="{}" height="16" fill="{}"/><text x="{}" y="{}">{:.3g}</text>)"
        "\n",
        kLeft - 8, top + 13, label, kLeft, top, width, width > kTarget ? "#c0504d" : "#4f81bd",
        kLeft + std::max(width, kTarget) + 8, top + 13, row.ratio);
    top += 24;
  }
  return fmt::format(
      R"(<svg xmlns="http://www.w3.org/2000/svg" width="870" height="{0}" font-family="sans-serif" )"
      R"(font-size="13"><rect width="870" height="{0}" fill="white"/>)"
      "\n{1}"
      R"(<path d="M{2} 26V{0}" stroke="black" stroke-dasharray="4"/>)"
      R"(<text x="{2}" y="18" text-anchor="middle">target (shorter is better)</text></svg>)"
      "\n",
      top + 4, bars, kLeft + kTarget);
}

void print_times(const Words& names, const std::vector<Times>& times, std::string_view heading) {
  std::string text = fmt::format("| {} | p50, µs | p99, µs |\n| --- | --- | --- |\n", heading);
  for (size_t i = 0; i < names.size(); ++i) {
    text += fmt::format("| {} | {:.0f} | {:.0f} |\n", names[i], times[i].p50, times[i].p99);
  }
  puts(text.c_str());
}

}  // namespace brood::bench

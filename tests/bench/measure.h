// The benchmark's instruments: timing in turn, a lean client, and the table of results.
#pragma once

#include <functional>
#include <string>
#include <vector>

#include "tests/support/site.h"

namespace brood::bench {

using test::Words;
using Work = std::function<void()>;

struct Times {
  double p50 = 0;  // microseconds
  double p99 = 0;
};

// Runs each piece of work once a round, after a pause, so that all of them meet the same noise.
std::vector<Times> time_in_turn(const std::vector<Work>& works, int rounds, int pause_ms);

// Jobs a second, with `workers` processes that each do what `prepare` returns `rounds` times.
double rate_of(const std::function<Work()>& prepare, int workers, int rounds);

// posix_spawn and wait. The program must succeed.
Work spawning(const Words& argv, const Words& env = {});
// One request on a connection of its own, up to its verdict, which must be `ok`. With several
// requests, each call sends the next.
Work requesting(const test::Site& site, const Words& requests);
// The same of floor.c, whose job exits at once or executes `program`.
Work requesting_floor(const Words& program);

Words bubblewrap(const Words& argv);

// Proportional set size, in bytes.
double pss_of(const std::vector<pid_t>& pids);
// In bytes. PSS leaves them out.
double page_tables_of(const std::vector<pid_t>& pids);

// Ratios, each against the limit that Brood sets itself.
class Scorecard {
 public:
  void at_most(const std::string& measure, double ratio, double limit);
  void at_least(const std::string& measure, double ratio, double limit);
  void note(const std::string& measure, double ratio);

  std::string table() const;
  // A bar for each ratio, scaled so that its limit is the same line for all.
  std::string chart() const;

 private:
  struct Row {
    std::string measure;
    double ratio;
    double limit;  // 0 for none
    bool is_ceiling;
    double share_of_limit() const { return is_ceiling ? ratio / limit : limit / ratio; }
  };
  std::vector<Row> rows_;
};

void print_times(const Words& names, const std::vector<Times>& times, std::string_view heading);

}  // namespace brood::bench

#include "tests/bench/owned.h"

#include <cstdio>

namespace brood::bench {
namespace {

using namespace test;

constexpr double kMiB = 1 << 20;

// A customer's code.
constexpr const char* kModule = R"(import pandas

RATES = {"eur": 1.0, "usd": 0.9}

def total(rows):
    frame = pandas.DataFrame(rows, columns=["currency", "amount"])
    return (frame.currency.map(RATES) * frame.amount).sum()
)";
const std::string kImport = "import pandas, app";
const std::string kCall = "import app; assert app.total([('eur', 1), ('usd', 10)]) == 10";

const std::string kService =
    fmt::format("zygote py python {}\npreload numpy pandas\ntenant user-*\nmemory 256M\n", kPython);

// A tenant of kService that has stored its code.
class Customer {
 public:
  Customer(Client& client, int number)
      : client_(client), tenant_(fmt::format(R"("tenant":"user-{}")", number)) {
    expect_ok(client_.run({"sh", "-c", "cat >/storage/app.py"},
                          fmt::format(R"({},"stdin":{})", tenant_, test::quoted(kModule))));
  }

  void add_zygote() {
    Message reply = client_.ask(fmt::format(
        R"({{"op":"add-zygote",{},"name":"app","parent":"py","preload":["/storage/app.py"]}})",
        tenant_));
    expect_true(reply.text("event") == "done", reply.text());
  }

  void run(const std::string& code) {
    expect_ok(client_.run({"-c", code}, tenant_ + R"(,"zygote":"app")"));
  }

  // It has preloaded, and has a spare.
  bool is_ready() {
    Message listed = client_.ask(fmt::format(R"({{"op":"zygotes",{}}})", tenant_));
    return listed.text("zygotes/0/state") == "ready";
  }

 private:
  static void expect_ok(const Message& job) {
    expect_true(job.text("verdict") == "ok", job.text());
  }

  Client& client_;
  std::string tenant_;
};

std::vector<Customer> sign_up(Client& client, int count) {
  std::vector<Customer> customers;
  customers.reserve(count);
  for (int i = 0; i < count; ++i) customers.emplace_back(client, i);
  return customers;
}

void jobs(Scorecard& card) {
  Site site;
  site.plugin("libnothing.so", "int brood_main(int argc, char** argv) { return 0; }");
  site.serve(
      fmt::format("zygote plug native\npreload ./libnothing.so\n"
                  "zygote own-plug native\nowner a\npreload ./libnothing.so\n"
                  "zygote py python {0}\npreload json\n"
                  "zygote own-py python {0}\nowner a\npreload json\n",
                  kPython));
  auto compare = [&](const std::string& what, const std::string& zygote, const Words& argv) {
    auto job_of = [&](const std::string& name) {
      return requesting(site,
                        {run_request(argv, fmt::format(R"("zygote":"{}","tenant":"a")", name))});
    };
    // The pause is long enough for the last job's sandbox to be replaced.
    std::vector<Times> times = time_in_turn({job_of(zygote), job_of("own-" + zygote)}, 300, 20);
    print_times({"of a trusted zygote", "of an owned zygote"}, times, what);
    card.at_most(what + ", owned / trusted", times[1].p50 / times[0].p50, 1.25);
  };
  compare("plugin job", "plug", {"libnothing.so"});
  compare("Python job", "py", {"-c", "import json; assert json.loads('[1]') == [1]"});
}

void start(Scorecard& card) {
  constexpr int kRounds = 15;
  Site site;
  site.write("app.py", kModule);
  site.serve(kService);
  Client client = site.connect();
  // Each zygote is its tenant's first. One more round warms the page cache.
  std::vector<Customer> customers = sign_up(client, 2 * (kRounds + 1));
  auto next = customers.begin();
  auto cold = [&](const std::string& code) {
    return spawning({kPython, "-c", code}, {"PYTHONPATH=" + site.path()});
  };
  auto add = [&] { next++->add_zygote(); };
  auto add_and_call = [&] {
    next->add_zygote();
    next++->run(kCall);
  };
  std::vector<Times> times =
      time_in_turn({cold(kImport), add, cold(kCall), add_and_call}, kRounds, 100);
  print_times({"cold start", "`add-zygote`", "cold start and a call", "`add-zygote` and a job"},
              times, "a small module that uses pandas");
  card.at_most("`add-zygote` / cold start", times[1].p50 / times[0].p50, 0.1);
  card.note("`add-zygote` and a job / cold start and a call", times[3].p50 / times[2].p50);
}

struct Footprint {
  explicit Footprint(const std::vector<pid_t>& pids)
      : pss(pss_of(pids)), page_tables(page_tables_of(pids)) {}

  double pss;
  double page_tables;
};

// Everything that the daemon has started, and the daemon itself.
Footprint footprint_of_zygotes(int count) {
  Site site;
  site.serve(kService);
  Client client = site.connect();
  std::vector<Customer> customers = sign_up(client, count);
  for (Customer& customer : customers) customer.add_zygote();
  for (Customer& customer : customers) wait_for([&] { return customer.is_ready(); }, "a spare");
  sleep(1);  // the last spares may still be rehearsing
  std::vector<pid_t> pids = descendants_of(site.daemon());
  pids.push_back(site.daemon());
  Footprint footprint(pids);
  for (Customer& customer : customers) expect_true(customer.is_ready(), "no zygote was stopped");
  for (Customer& customer : customers) customer.run(kCall);
  return footprint;
}

Footprint footprint_of_interpreters(int count) {
  TempDir folder;
  folder.write("app.py", kModule);
  std::vector<Command> interpreters;
  std::vector<pid_t> pids;
  for (int i = 0; i < count; ++i) {
    Command& python =
        interpreters.emplace_back(Words{kPython, "-c", kImport + "; input('ready\\n')"},
                                  Words{"PYTHONPATH=" + folder.path()});
    expect_equal(python.read_line(), "ready");
    pids.push_back(python.pid());
  }
  return Footprint(pids);
}

void footprints(Scorecard& card) {
  Footprint warm = footprint_of_zygotes(100);
  Footprint cold = footprint_of_interpreters(100);
  printf("100 added zygotes: PSS %.0f MiB, page tables %.0f MiB.\n", warm.pss / kMiB,
         warm.page_tables / kMiB);
  printf("100 interpreters: PSS %.0f MiB, page tables %.0f MiB.\n\n", cold.pss / kMiB,
         cold.page_tables / kMiB);
  card.at_most("memory of 100 added zygotes / 100 interpreters", warm.pss / cold.pss, 0.2);
  card.note("the same, with page tables",
            (warm.pss + warm.page_tables) / (cold.pss + cold.page_tables));
}

}  // namespace

void owned(Scorecard& card) {
  jobs(card);
  start(card);
  footprints(card);
}

}  // namespace brood::bench

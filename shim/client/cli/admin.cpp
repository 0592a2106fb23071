// The commands that ask a running daemon one thing.

#include <nlohmann/json.hpp>

#include "base/files.h"
#include "base/json.h"
#include "base/table.h"
#include "base/text.h"
#include "shim/client/cli/ask.h"
#include "shim/client/cli/client.h"
#include "shim/client/cli/commands.h"

namespace brood::cli {
namespace {

// A member as a table shows it: "-" if it is missing.
std::string cell(const Json& object, const char* name, std::string (*format)(uint64_t) = nullptr) {
  Json value = object.value(name, Json());
  if (value.is_null()) return "-";
  if (value.is_string()) return value.get<std::string>();
  return format != nullptr ? format(value.get<uint64_t>()) : value.dump();
}

// Runs a command that prints a reply, as a table or with --json.
Result<Json> show(flags::Arguments arguments, flags::Command command,
                  const protocol::Operation& operation, std::string (*describe)(const Json&)) {
  std::optional<std::string> socket;
  bool json = false;
  command.flags = {socket_flag(socket), flags::toggle("json", "print the daemon's reply", json)};
  TRY(command.parse(arguments));
  Json reply = TRY(ask(socket, operation));
  TRY(write_all(STDOUT_FILENO, json ? json_text(reply) + '\n' : describe(reply)));
  return reply;
}

std::string describe_services(const Json& services) {
  std::vector<Row> rows = {{"SERVICE", "STATE", "PID", "RESTARTS", "ZYGOTE", "FAILURE"}};
  for (const Json& service : services) {
    rows.push_back({cell(service, "name"), cell(service, "state"), cell(service, "pid"),
                    cell(service, "restarts"), cell(service, "zygote"), cell(service, "failure")});
  }
  return services.empty() ? "" : '\n' + format_table(rows);
}

std::string describe_status(const Json& status) {
  std::vector<Row> zygotes = {
      {"ZYGOTE", "KIND", "STATE", "PID", "SPARES", "POOL", "WARM", "COLD", "PRELOAD"}};
  for (const Json& zygote : status["zygotes"]) {
    zygotes.push_back({cell(zygote, "name"), cell(zygote, "kind"), cell(zygote, "state"),
                       cell(zygote, "pid"), cell(zygote, "spares"),
                       cell(zygote, "fewest_spares") + "-" + cell(zygote, "most_spares"),
                       cell(zygote, "warm_jobs"), cell(zygote, "cold_jobs"),
                       cell(zygote, "preload_us", rounded_time)});
  }
  std::vector<Row> tenants = {{"TENANT", "RUNNING", "QUEUED", "QUOTA"}};
  for (const Json& tenant : status["tenants"]) {
    tenants.push_back({cell(tenant, "name"), cell(tenant, "running"), cell(tenant, "queued"),
                       cell(tenant, "quota_bytes", rounded_bytes)});
  }
  return fmt::format("brood {}, pid {}: {}, {} running, {} queued\n\n{}{}", cell(status, "version"),
                     cell(status, "pid"), cell(status, "state"), cell(status, "running"),
                     cell(status, "queued"),
                     format_table(zygotes) + describe_services(status["services"]),
                     tenants.size() > 1 ? '\n' + format_table(tenants) : "");
}

std::string describe_jobs(const Json& reply) {
  std::vector<Row> rows = {{"ID", "STATE", "PID", "ZYGOTE", "TENANT", "AGE", "COMMAND"}};
  for (const Json& job : reply["jobs"]) {
    rows.push_back({cell(job, "id"), cell(job, "state"), cell(job, "pid"), cell(job, "zygote"),
                    cell(job, "tenant"), cell(job, "age_us", rounded_time),
                    printable(join(job["argv"].get<std::vector<std::string>>(), " "), 80)});
  }
  return format_table(rows);
}

std::string describe_tenants(const Json& reply) {
  std::vector<Row> rows = {
      {"TENANT", "UID", "USED", "QUOTA", "INODES", "INODE-QUOTA", "RUNNING", "QUEUED"}};
  for (const Json& tenant : reply["tenants"]) {
    rows.push_back({cell(tenant, "name"), cell(tenant, "uid"),
                    cell(tenant, "used_bytes", rounded_bytes),
                    cell(tenant, "quota_bytes", rounded_bytes), cell(tenant, "used_inodes"),
                    cell(tenant, "quota_inodes"), cell(tenant, "running"), cell(tenant, "queued")});
  }
  return format_table(rows);
}

std::string describe_zygotes(const Json& zygotes) {
  std::vector<Row> rows = {{"ZYGOTE", "STATE", "PARENT", "ORIGIN", "PRELOAD"}};
  for (const Json& zygote : zygotes) {
    std::string preload = join(zygote["preload"].get<std::vector<std::string>>(), " ");
    rows.push_back({cell(zygote, "name"), cell(zygote, "state"), cell(zygote, "parent"),
                    zygote["added"] == true ? "added" : "config",
                    preload.empty() ? "-" : printable(preload, 80)});
  }
  return format_table(rows);
}

// A stranger's code wrote it, and it is bound for a terminal.
std::string preload_output(const Json& holder) {
  std::string output = printable_lines(holder.value("output", ""));
  return output.empty() || output.ends_with('\n') ? output : output + '\n';
}

std::string describe_last_start(const Json& zygote) {
  std::string text;
  if (zygote.contains("failure")) {
    text += fmt::format("\nfailure: {}\n", printable(cell(zygote, "failure"), kWhole));
  }
  if (std::string output = preload_output(zygote); !output.empty()) text += "\noutput:\n" + output;
  return text;
}

flags::Flag owner_flag(std::optional<TenantName>& into) {
  return {"tenant", "NAME", "the zygote's owner; a peer of just one tenant need not say",
          [&into](std::string_view text) {
            return TenantName::parse(text).map([&](TenantName name) { into = std::move(name); });
          }};
}

}  // namespace

Result<Json> ask(const std::optional<std::string>& socket, const protocol::Operation& operation) {
  Client client = TRY(Client::connect(socket));
  TRY(client.send(operation));
  Json reply = TRY(parse_json(TRY(client.read_reply())));
  if (reply.value("event", "") == "error") return fail("{}", reply.value("message", ""));
  return reply;
}

Result<int> status_command(flags::Arguments arguments) {
  flags::Command command{.usage = "status [--json]",
                         .summary =
                             "Shows zygotes, pools, services and tenants. Exits with 0 once the "
                             "daemon takes requests.",
                         .examples = "  until brood status >/dev/null; do sleep 0.1; done\n"};
  return TRY(show(arguments, command, protocol::Status{}, describe_status))["state"] == "ready" ? 0
                                                                                                : 1;
}

Result<int> ps_command(flags::Arguments arguments) {
  flags::Command command{.usage = "ps [--json]", .summary = "Lists running and queued jobs."};
  TRY(show(arguments, command, protocol::ListJobs{}, describe_jobs));
  return 0;
}

Result<int> tenants_command(flags::Arguments arguments) {
  flags::Command command{.usage = "tenants [--json]",
                         .summary = "Lists every tenant, with what it keeps in /storage."};
  TRY(show(arguments, command, protocol::ListTenants{}, describe_tenants));
  return 0;
}

Result<int> metrics_command(flags::Arguments arguments) {
  flags::Command command{.usage = "metrics",
                         .summary = "Prints the daemon's metrics in Prometheus's text format.",
                         .examples = "  brood metrics | grep brood_jobs_total\n"};
  auto text_of = [](const Json& reply) { return reply.value("text", ""); };
  TRY(show(arguments, command, protocol::GetMetrics{}, text_of));
  return 0;
}

Result<int> kill_command(flags::Arguments arguments) {
  std::optional<std::string> socket;
  protocol::Kill request;
  auto set_signal = [&](std::string_view text) {
    return parse_signal(text).map([&](int number) { request.signal = number; });
  };
  flags::Command command{
      .usage = "kill [FLAG...] ID [SIGNAL]",
      .summary = "Signals a job's payload. A job that has not started is cancelled.",
      .flags = {{"signal", "SIGNAL", "a name or a number (TERM)", set_signal, 's'},
                flags::toggle("group", "signal the payload's process group", request.whole_group),
                socket_flag(socket)},
      .fewest_operands = 1,
      .most_operands = 2,
      .examples = "  brood kill 3fa2c1-17\n  brood kill --group -s KILL 3fa2c1-17\n"};
  std::vector<std::string> operands = TRY(command.parse(arguments));
  request.id = operands[0];
  if (operands.size() > 1) TRY(set_signal(operands[1]));
  TRY(ask(socket, request));
  return 0;
}

Result<int> remove_tenant_command(flags::Arguments arguments) {
  std::optional<std::string> socket;
  flags::Command command{
      .usage = "remove-tenant NAME",
      .summary = "Deletes a tenant's files and added zygotes for good, and retires its uid.",
      .flags = {socket_flag(socket)},
      .fewest_operands = 1,
      .most_operands = 1};
  TenantName name = TRY(TenantName::parse(TRY(command.parse(arguments))[0]));
  TRY(ask(socket, protocol::RemoveTenant{name}));
  return 0;
}

Result<int> add_zygote_command(flags::Arguments arguments) {
  std::optional<std::string> socket;
  protocol::AddZygote request;
  flags::Command command{
      .usage = "add-zygote [FLAG...] --parent ZYGOTE NAME [PRELOAD...]",
      .summary =
          "Gives a tenant a confined zygote, or replaces the one of that name, and waits until it "
          "has\n"
          "preloaded. Each PRELOAD is a module's name, or an absolute path as the tenant's jobs "
          "see it.\n"
          "What they print goes to stderr.",
      .flags = {owner_flag(request.tenant),
                flags::text("parent", "ZYGOTE", "the config's zygote to fork it from",
                            request.parent),
                socket_flag(socket)},
      .fewest_operands = 1,
      .most_operands = flags::Command::kAnyNumber,
      .examples =
          "  brood add-zygote --tenant user-1 --parent py app /storage/app.py\n"
          "  brood run --tenant user-1 --zygote app -- -c 'import app'\n"};
  std::vector<std::string> operands = TRY(command.parse(arguments));
  for (const std::string& operand : operands) {
    if (operand.starts_with('-')) return fail("'{}': put flags before NAME", printable(operand));
  }
  if (request.parent.empty()) return fail("--parent is missing: name the zygote to fork it from");
  request.name = operands[0];
  request.preload.assign(operands.begin() + 1, operands.end());
  TRY(write_all(STDERR_FILENO, preload_output(TRY(ask(socket, request)))));
  return 0;
}

Result<int> remove_zygote_command(flags::Arguments arguments) {
  std::optional<std::string> socket;
  protocol::RemoveZygote request;
  flags::Command command{
      .usage = "remove-zygote [FLAG...] NAME",
      .summary = "Removes a zygote that add-zygote made. Its tenant's files stay.",
      .flags = {owner_flag(request.tenant), socket_flag(socket)},
      .fewest_operands = 1,
      .most_operands = 1};
  request.name = TRY(command.parse(arguments))[0];
  TRY(ask(socket, request));
  return 0;
}

Result<int> zygotes_command(flags::Arguments arguments) {
  std::optional<std::string> socket;
  bool json = false;
  protocol::ListZygotes request;
  flags::Command command{.usage = "zygotes [FLAG...] [NAME]",
                         .summary =
                             "Lists the zygotes that a tenant owns. With NAME, shows that one, why "
                             "it failed if it did,\n"
                             "and what its preloads printed.",
                         .flags = {owner_flag(request.tenant), socket_flag(socket),
                                   flags::toggle("json", "print the daemon's reply", json)},
                         .most_operands = 1,
                         .examples = "  brood zygotes --tenant user-1 app\n"};
  std::vector<std::string> operands = TRY(command.parse(arguments));
  Json reply = TRY(ask(socket, request));
  Json& zygotes = reply["zygotes"];
  std::string details;
  if (!operands.empty()) {
    auto named = std::find_if(zygotes.begin(), zygotes.end(), [&](const Json& zygote) {
      return cell(zygote, "name") == operands[0];
    });
    if (named == zygotes.end())
      return fail("the tenant owns no zygote '{}'", printable(operands[0]));
    details = describe_last_start(*named);
    zygotes = Json::array({*named});
  }
  TRY(write_all(STDOUT_FILENO,
                json ? json_text(reply) + '\n' : describe_zygotes(zygotes) + details));
  return 0;
}

}  // namespace brood::cli

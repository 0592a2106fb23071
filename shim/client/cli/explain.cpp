#include "shim/client/cli/explain.h"

#include <nlohmann/json.hpp>

#include "base/table.h"
#include "base/text.h"

namespace brood::cli {

std::string describe_explanation(const Json& reply) {
  auto text = [](const Json& value) { return printable(value.get<std::string>(), 4096); };
  std::vector<Row> facts = {{"JOB", ""}};
  for (const char* name : {"zygote", "tenant", "uid", "gid", "spare", "filter"}) {
    facts.push_back({name, reply[name].is_null() ? "-" : text(reply[name])});
  }
  std::vector<Row> options = {{"OPTION", "VALUE"}};
  for (const auto& [name, values] : reply["options"].items()) {
    for (const Json& value : values) options.push_back({name, text(value)});
  }
  std::vector<Row> mounts = {{"PATH", "MODE", "FROM"}};
  for (const Json& mount : reply["mounts"]) {
    mounts.push_back(
        {text(mount["path"]), mount["writable"] == true ? "rw" : "ro", text(mount["source"])});
  }
  return fmt::format("{}\n{}\n{}", format_table(facts), format_table(options),
                     format_table(mounts));
}

}  // namespace brood::cli

// The commands of brood-oci, which are runc's. Each returns the exit code.
#pragma once

#include "base/flags.h"
#include "shim/oci/config.h"

namespace brood::oci {

constexpr std::string_view kProgram = "brood-oci";

enum class CgroupManager : uint8_t { kFiles, kSystemd, kNone };

struct CommandLine {
  std::string root;  // where containers are remembered
  CgroupManager cgroups = CgroupManager::kFiles;
  std::string_view usage;
  std::string_view summary;
  flags::Arguments arguments;  // those after the command's name

  // Returns the operands.
  Result<Words> parse(std::vector<flags::Flag> flags, size_t fewest = 1, size_t most = 1) const {
    return flags::Command{usage, summary, std::move(flags), fewest, most, "", kProgram}.parse(
        arguments);
  }
};

// Gives a flag a short form.
inline flags::Flag with_letter(char letter, flags::Flag flag) {
  flag.letter = letter;
  return flag;
}

Result<int> create_command(const CommandLine& call);
Result<int> run_command(const CommandLine& call);
Result<int> exec_command(const CommandLine& call);

Result<int> start_command(const CommandLine& call);
Result<int> kill_command(const CommandLine& call);
Result<int> delete_command(const CommandLine& call);
Result<int> pause_command(const CommandLine& call);
Result<int> resume_command(const CommandLine& call);
Result<int> update_command(const CommandLine& call);

Result<int> state_command(const CommandLine& call);
Result<int> list_command(const CommandLine& call);
Result<int> ps_command(const CommandLine& call);
Result<int> events_command(const CommandLine& call);

Result<int> spec_command(const CommandLine& call);
Result<int> features_command(const CommandLine& call);

}  // namespace brood::oci

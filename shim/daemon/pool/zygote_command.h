// The program that is a zygote of each kind, and what it is told as it starts.
#pragma once

#include "policy/config.h"
#include "shim/sandbox/messages.h"

namespace brood::pool {

struct ZygoteCommand {
  message::Exec exec;  // less the identity and the hidden folder
  message::Welcome welcome;
  // Those that it and its jobs are shown, if it is owned or in an image.
  std::vector<std::string> host_files;
};

Result<ZygoteCommand> zygote_command(const ZygoteConfig& config);

// How a job under `invoke-with` starts the zygote's program afresh, inside its sandbox.
struct ColdCommand {
  std::vector<std::string> argv;  // empty where the job's arguments are a program already
  message::Welcome welcome;
  std::vector<std::string> paths;  // the files that this takes

  // Adds a zygote's part, after its parent's.
  void add(const ZygoteConfig& config, const ZygoteCommand& command);
};

void wrap_launch(sandbox::Launch& launch, const Wrapper& wrapper, const ColdCommand& cold);

}  // namespace brood::pool

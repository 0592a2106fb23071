// A job's standard input, output and error, where they are the client's descriptors.
#pragma once

#include <optional>
#include <string>
#include <vector>

#include "policy/values.h"
#include "shim/sandbox/messages.h"

namespace brood::jobs {

// Refuses a descriptor that would lead out of the sandbox, such as that of a folder.
Result<> check_stdio(const std::vector<Fd>& fds);

struct PassedStdio {
  std::vector<Fd> for_job;
  Fd stdin_copied;  // see Launch
  std::optional<message::Relay> relay;
};

// A copy of stdin is memory outside the job's limit.
constexpr uint64_t kLargestCopy = 64 << 20;
constexpr uint64_t kMostCopiedForTenant = 256 << 20;

struct StdioTerms {
  sandbox::Identity identity;  // the job's
  std::optional<Bytes> output_limit;
  bool sockets_as_pipes = false;
  bool may_skip_landlock = false;  // which is all that keeps a job from reopening stdin to write
  uint64_t room_for_copy = kMostCopiedForTenant;
};

// A descriptor goes through a relay where the job could not open it again as /dev/stdin or the
// like. So does output that must be counted, or whose file the job should not be able to truncate.
Result<PassedStdio> pass_stdio(std::vector<Fd> fds, const StdioTerms& terms);

// Lets others open this end of an unnamed pipe again, as /dev/stdout or the like. Returns false for
// a named pipe, and for another user's in a user namespace.
Result<bool> let_job_reopen(int pipe);

}  // namespace brood::jobs

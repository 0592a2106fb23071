// Threads for whatever a job or an owned zygote could make wait for ever.
//
// O_NONBLOCK does not protect the loop from them. A process that splices from a silent socket holds
// its pipe's lock, and every read, write and last close of that pipe then waits, deaf to signals.
// The last close of a lingering socket waits too, even if that socket is only an unread message's.
// So the loop touches no pipe that such a process has, and closes nothing that it could have sent.
#pragma once

#include <functional>
#include <vector>

#include "base/fd.h"

namespace brood::events {

// `work` never waits for other work: it gets a new thread if none is idle. It must own all that it
// uses, which is destroyed on that thread.
Result<> run_aside(std::function<void()> work);

void close_aside(std::vector<Fd> fds);
void close_aside(Fd fd);

}  // namespace brood::events

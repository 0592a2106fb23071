// `brood doctor`: tries each facility for real, with the daemon's own code, and prints what works,
// what does not, and the remedy. Runs with the caller's privilege, and leaves nothing behind.
#pragma once

#include "base/flags.h"

namespace brood::host {

// Exits with 1 if jobs cannot run, or would lack a protection that they have by default.
Result<> doctor_command(flags::Arguments arguments);

}  // namespace brood::host

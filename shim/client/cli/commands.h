// The commands of `brood` that talk to a daemon. Each returns the exit status.
#pragma once

#include "base/flags.h"

namespace brood::cli {

Result<int> run_command(flags::Arguments arguments);
Result<int> learn_command(flags::Arguments arguments);

Result<int> status_command(flags::Arguments arguments);
Result<int> ps_command(flags::Arguments arguments);
Result<int> kill_command(flags::Arguments arguments);
Result<int> metrics_command(flags::Arguments arguments);
Result<int> tenants_command(flags::Arguments arguments);
Result<int> remove_tenant_command(flags::Arguments arguments);
Result<int> zygotes_command(flags::Arguments arguments);
Result<int> add_zygote_command(flags::Arguments arguments);
Result<int> remove_zygote_command(flags::Arguments arguments);

Result<int> reload_command(flags::Arguments arguments);
Result<int> getprop_command(flags::Arguments arguments);
Result<int> setprop_command(flags::Arguments arguments);
Result<int> start_command(flags::Arguments arguments);
Result<int> stop_command(flags::Arguments arguments);
Result<int> restart_command(flags::Arguments arguments);

}  // namespace brood::cli

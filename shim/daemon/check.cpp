#include "shim/daemon/check.h"

#include "shim/plan/root_plan.h"
#include "shim/pool/zygote_command.h"

namespace brood::daemon {
namespace {

Result<> check_options(const Description& options) {
  for (const Bind& bind : options.binds) {
    TRY(check(access(bind.source.c_str(), F_OK), "bind {}", bind.source));
  }
  if (options.rootfs) TRY(plan::Image::open(*options.rootfs));
  return {};
}

}  // namespace

Result<> check_files(const Config& config) {
  for (const ZygoteConfig& zygote : config.zygotes) {
    std::string subject = fmt::format("{}: zygote {}", zygote.where.str(), zygote.name);
    TRY(context(pool::zygote_command(zygote), "{}", subject));
    TRY(context(check_options(zygote.options), "{}", subject));
    for (const Preload& preload : zygote.preloads) {
      // A `program` makes of its entries what it likes.
      if (!preload.entry.starts_with('/') || zygote.kind == ZygoteKind::kProgram) continue;
      if (zygote.options.rootfs &&
          TRY(plan::Image::open(*zygote.options.rootfs)).has(preload.entry)) {
        continue;
      }
      TRY(check(access(preload.entry.c_str(), F_OK), "{}: zygote {}: preload {}",
                preload.where.str(), zygote.name, preload.entry));
    }
  }
  for (const auto& [name, tenant] : config.tenants) {
    TRY(context(check_options(tenant.options), "{}: tenant {}", tenant.where.str(), name.str()));
  }
  return {};
}

}  // namespace brood::daemon

#include "shim/daemon/jobs/owners.h"

namespace brood::jobs {

std::shared_ptr<pool::OwnedZygote> make_owned_zygote(pool::Core& core, Tenants& tenants,
                                                     const Config& config,
                                                     const pool::Zygotes& declared,
                                                     ZygoteConfig zygote,
                                                     std::function<void()> on_start) {
  const TenantName& name = *zygote.owner;
  pool::OwnedZygote::Setup setup;
  if (const TenantConfig* section = config.find_tenant(name)) setup.tenant = *section;
  setup.host = std::static_pointer_cast<pool::TrustedZygote>(
      declared.at(zygote.parent.empty() ? std::string(kDefaultZygote) : zygote.parent));
  // A zygote that was added must not bring back a tenant that has been removed.
  Tenants::Making making = zygote.is_added ? Tenants::Making::kNever : Tenants::Making::kAlways;
  setup.open_owner = [&tenants, name, making,
                      on_start = std::move(on_start)](const pool::OwnedZygote::Opened& done) {
    if (on_start) on_start();
    return tenants.open(name, making, [name, done](const Result<std::shared_ptr<Tenant>>& opened) {
      done(opened.map([&name](const std::shared_ptr<Tenant>& tenant) {
        return pool::Owner{{tenant->uid(), name.str()}, tenant->files(), tenant->cgroup(), tenant};
      }));
    });
  };
  std::shared_ptr<plan::Resolver> resolver = setup.host->resolver();
  return std::make_shared<pool::OwnedZygote>(core, std::move(zygote), std::move(resolver),
                                             std::move(setup));
}

}  // namespace brood::jobs

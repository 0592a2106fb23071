#include "shim/daemon/plan/resolver.h"

#include <linux/seccomp.h>
#include <sys/stat.h>

#include "policy/seccomp/seccomp.h"
#include "shim/daemon/plan/image.h"

namespace brood::plan {
namespace {

constexpr size_t kMostRequestedFilters = 256;

SharedFilter share(seccomp::Filter filter) {
  if (filter.notifies) filter.flags |= SECCOMP_FILTER_FLAG_NEW_LISTENER;
  return std::make_shared<sandbox::FilterProgram>(
      sandbox::FilterProgram{std::move(filter.program), filter.flags});
}

std::string filter_key(const Description& description) {
  return fmt::format("{:x} {}", description.capabilities->bits, *description.seccomp);
}

Result<std::string> version_of(const std::string& profile) {
  if (!profile.starts_with('/')) return profile;
  struct stat info {};
  TRY(check(stat(profile.c_str(), &info), "{}", profile));
  if (!S_ISREG(info.st_mode)) return fail("{}: not a regular file", profile);
  return fmt::format("{} {} {} {}.{}", info.st_dev, info.st_ino, info.st_size, info.st_ctim.tv_sec,
                     info.st_ctim.tv_nsec);
}

}  // namespace

Result<> Resolver::remember(const Description& description) {
  Resolved found = TRY(resolve(description));
  if (found.user) users_[*description.user] = *found.user;
  for (const Group& group : found.groups) groups_[group.name] = group.gid;
  if (description.rootfs) image_envs_[*description.rootfs] = found.image_env;
  filters_[filter_key(description)] = found.filter;
  warnings_.insert(found.warnings.begin(), found.warnings.end());
  return {};
}

std::optional<Resolved> Resolver::recall(const Description& description) const {
  auto filter = filters_.find(filter_key(description));
  if (filter == filters_.end()) return std::nullopt;
  Resolved found{.filter = filter->second, .may_load_early = description.seccomp == "default"};
  if (description.rootfs) {
    if (!image_envs_.contains(*description.rootfs)) return std::nullopt;
    found.image_env = image_envs_.at(*description.rootfs);
  }
  if (description.user) {
    if (!users_.contains(*description.user)) return std::nullopt;
    found.user = users_.at(*description.user);
  }
  for (const std::string& name : description.groups.value_or(std::vector<std::string>())) {
    if (!groups_.contains(name)) return std::nullopt;
    found.groups.push_back({groups_.at(name), name});
  }
  return found;
}

Result<Resolved> Resolver::resolve(const Description& description) {
  Resolved found{.may_load_early = description.seccomp == "default"};
  Compiled compiled = TRY(context(filter_for(description), "seccomp"));
  found.filter = std::move(compiled.filter);
  found.warnings = std::move(compiled.warnings);
  if (description.rootfs) found.image_env = TRY(Image::open(*description.rootfs)).environment();
  if (description.user) found.user = TRY(context(find_user(*description.user), "user"));
  for (const std::string& name : description.groups.value_or(std::vector<std::string>())) {
    gid_t gid = TRY(context(find_group(name), "group"));
    found.groups.push_back({gid, name});
  }
  return found;
}

Result<Resolver::Compiled> Resolver::filter_for(const Description& description) {
  std::string key = filter_key(description);
  if (filters_.contains(key)) return Compiled{.filter = filters_.at(key)};

  std::string version = TRY(version_of(*description.seccomp));
  if (requested_filters_.size() >= kMostRequestedFilters) requested_filters_.clear();
  Compiled& compiled = requested_filters_[key];
  if (compiled.version != version) {
    seccomp::Target target{.capabilities = description.capabilities->bits};
    seccomp::Filter filter = TRY(seccomp::compile_profile(*description.seccomp, target));
    compiled = {version, share(filter), filter.warnings};
  }
  return compiled;
}

Result<SharedFilter> owned_zygote_filter(const Description& allowed) {
  if (allowed.seccomp == "debug") {
    static const Result<SharedFilter> tracing = seccomp::compile_for_zygote(true).map(share);
    return tracing;
  }
  static const Result<SharedFilter> usual = seccomp::compile_for_zygote(false).map(share);
  return usual;
}

Result<> fit_filter_to_owned_zygote(Resolved& resolved, const Description& job,
                                    const Description& allowed) {
  std::string_view zygotes = allowed.seccomp == "debug" ? "debug" : "default";
  if (job.seccomp == "debug" && zygotes != "debug") {
    return fail("seccomp: an owned zygote's jobs can have 'debug' only if its section says so");
  }
  resolved.may_load_early = false;
  // Its zygote's differs only in setns, which takes a capability that the job lacks.
  if (job.seccomp == zygotes) {
    resolved.filter = nullptr;
    return {};
  }
  SharedFilter below = TRY(owned_zygote_filter(allowed));
  resolved.filter = std::make_shared<sandbox::FilterProgram>(sandbox::FilterProgram{
      seccomp::stack_on(below->code, resolved.filter->code), resolved.filter->flags});
  return {};
}

void use_learning_filter(Resolved& resolved) {
  resolved.filter = share(seccomp::notify_all());
  resolved.may_load_early = false;
}

}  // namespace brood::plan

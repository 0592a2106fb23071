// How each limit is spelt on v1 and on v2, and in which order it is written, for jobs and
// containers alike.
#pragma once

#include <string>

#include "base/result.h"
#include "cgroups/resources.h"

namespace brood::cgroups {

// The files of one cgroup. It writes one setting after another, and keeps the first failure.
// `field` is the setting's name in an OCI configuration.
class Limiter {
 public:
  virtual ~Limiter() = default;

  // Turns to a controller. Returns whether it is to be spelt as on v2.
  virtual bool use(std::string_view v1_name, std::string_view v2_name) = 0;
  bool use(std::string_view name) { return use(name, name); }

  virtual bool has(const std::string& file) = 0;
  virtual std::string read(const std::string& file) = 0;
  // The next write changes this file too.
  virtual void expect_change(const std::string& /*file*/) {}

  void set(std::string_view field, const std::string& file, const std::string& value);
  void set(std::string_view field, const std::string& file, Resources::Number value);
  void set_or_max(std::string_view field, const std::string& file, Resources::Number value);
  void set_each(std::string_view field, const std::string& file, const Resources::Pairs& pairs);
  void refuse(std::string_view field, bool is_set, std::string_view why = "cgroup v2 lacks it");

  // The answer to a probe. One that fails is a failure like any other, and never just "no".
  template <class T>
  T answer(Result<T> probe) {
    if (!probe && outcome_) outcome_ = fail("linux.resources: {}", probe.error().message);
    return probe.value_or(T());
  }

  const Result<>& outcome() const { return outcome_; }

 protected:
  virtual Result<> write(std::string_view field, const std::string& file,
                         const std::string& value) = 0;

  Result<> outcome_;
};

// All but `unified` and `devices`, which only containers have.
void write_limits(Limiter& limiter, const Resources& resources);

}  // namespace brood::cgroups

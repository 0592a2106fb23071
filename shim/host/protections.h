// The protections that a host may be unable to give, and what then becomes of a job that asks for
// one: it is refused, unless the operator has opted out by name.
#pragma once

#include <array>
#include <bitset>
#include <optional>
#include <string>
#include <vector>

#include "policy/description.h"

namespace brood::host {

enum Protection : uint8_t { kMemory, kPids, kCpuTime, kCpus, kCpuset, kQuota, kUids };
inline constexpr std::array kProtections = {kMemory, kPids,  kCpuTime, kCpus,
                                            kCpuset, kQuota, kUids};
std::string_view to_string(Protection protection);

using ProtectionSet = std::bitset<kProtections.size()>;
// From names with commas between them.
Result<ProtectionSet> parse_protections(std::string_view names);

class Protections {
 public:
  explicit Protections(ProtectionSet waived = {}) : waived_(waived) {}

  // `cause` includes the remedy.
  void note_lack(Protection protection, std::string cause);
  const std::optional<std::string>& lack(Protection protection) const { return lacks_[protection]; }

  // Fails if the host lacks it and the operator has not opted out.
  Result<> require(Protection protection) const;
  // The same, for each limit that `stated` sets.
  Result<> require(const Description& stated) const;

  // What a job of this description goes without.
  std::vector<std::string_view> unenforced(const Description& description) const;
  // Tells the operator of those, unless they have opted out.
  void warn_of(const Description& description) const;

 private:
  std::array<std::optional<std::string>, kProtections.size()> lacks_;
  ProtectionSet waived_;
};

}  // namespace brood::host

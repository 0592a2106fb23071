// Loads a seccomp filter that still lets specialization finish.
//
// A few calls must follow the filter though its profile may forbid them: mounting storage and
// showing cgroups, when the filter was loaded before parking, and telling the daemon that the job
// starts. So the filter lets those calls through if they carry a random key in their sixth
// argument, which none of them uses. The key is wiped before the payload runs, and a process cannot
// read its own filter back.
#pragma once

#include <linux/filter.h>

#include <cstdint>
#include <initializer_list>
#include <type_traits>
#include <vector>

#include "base/wire.h"

namespace brood::sandbox {

struct FilterProgram {
  std::vector<sock_filter> code;
  uint32_t flags = 0;  // SECCOMP_FILTER_FLAG_*
  WIRE_MEMBERS(code, flags)
};

class Gate {
 public:
  // Returns the filter's listener, if its flags ask for one.
  Result<Fd> load_filter(const FilterProgram& filter, std::initializer_list<int> gated_calls);

  // Like syscall(2), with the key.
  template <class... Args>
  long call(int number, Args... args) const {
    const long words[5] = {word(args)...};
    return call_with_key(number, words);
  }

  void wipe_key();

 private:
  template <class T>
  static long word(T value) {
    if constexpr (std::is_pointer_v<T>) {
      return reinterpret_cast<long>(value);
    } else {
      return value;
    }
  }

  long call_with_key(int number, const long (&words)[5]) const;

  uint32_t key_[2] = {};
};

}  // namespace brood::sandbox

// The pages that exit() touches in a dynamically linked program: the loader's records, and
// each library's destructors and their flag. A spare faults them in before it parks.
#pragma once

#include <cstdint>
#include <vector>

namespace brood {

class ExitPages {
 public:
  // Those of the libraries that are loaded now.
  static ExitPages find();
  // Only a hint: a page that cannot be had now is left for the job to fault in.
  void populate() const;

 private:
  struct Range {
    uintptr_t start;
    uintptr_t end;
    int advice;
    bool operator==(const Range&) const = default;
  };
  void add(uintptr_t start, uintptr_t size, int advice);

  std::vector<Range> ranges_;
};

}  // namespace brood

// What Brood knows about particular native libraries, where no general rule can tell: above all,
// whether a fork will miss their threads.
#pragma once

#include <string_view>

namespace brood::zygote {

struct KnownThread {
  std::string_view library;    // a part of the name of its package or file, or empty for any
  std::string_view name;       // how its name begins, or empty for any
  std::string_view remedy;     // empty if a fork does well without it
  std::string_view only_with;  // if not empty, the "name=value" that it holds for, in lower case
};

// Before preloading: sets what libraries need to be told if they are to survive a fork.
void set_known_variables();

// Null if Brood does not know it.
const KnownThread* find_known_thread(std::string_view library, std::string_view name);

// Whether a library is loaded that keeps suspended stack frames in the heap.
bool has_known_coroutines();

// Stops the pools that a fork would wait for, and that start again when they are next needed.
void stop_known_pools();
// In a fork: reseeds the random generators that their libraries seed only once.
void reseed_known_generators();
// After preloading: finds the functions that those two call, and removes what libraries would
// leave on the host because a zygote never exits in good order.
void settle_known_libraries();

}  // namespace brood::zygote

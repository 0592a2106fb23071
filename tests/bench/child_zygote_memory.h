// What `parent` saves: two zygotes that preload much the same, as parent and child or each alone.
#pragma once

namespace brood::bench {

// The proportional set size of both zygotes together, in bytes. Neither has a spare.
struct ChildZygoteMemory {
  double parent_and_child = 0;
  double independent = 0;
};

ChildZygoteMemory measure_child_zygote_memory();

}  // namespace brood::bench

// fork() copies no page table of a file mapping that was never written to, and leaves the child to
// fault its pages in again. For the code that every spare runs, copying is the cheaper of the two.
#pragma once

namespace brood::zygote {

// Has forks keep what is mapped of this library, libc and the loader, by writing one byte of each
// read-only segment over itself. Only a hint: where /proc/self/mem is closed, nothing changes.
void keep_code_mapped_in_forks();

}  // namespace brood::zygote

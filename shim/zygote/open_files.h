// The descriptors that preloading has left open. None of them reaches a job, since jobs would share
// its offset and its rights. But a job opens the read-only files among them again, under the same
// numbers, if it could open them anyway.
#pragma once

#include <sys/stat.h>

#include <string>
#include <vector>

namespace brood::zygote {

// Those from 3 up.
std::vector<int> open_descriptors();

struct OpenFile {
  int number = 0;
  std::string name;  // a path, or the kernel's word for it, such as "socket:[123]"
  bool can_be_reopened = false;
  int flags = 0;
  off_t offset = 0;
  struct stat info {};
};

std::vector<OpenFile> find_open_files(const std::vector<int>& except);

// Runs as the job, with its rights alone. What it cannot open stays closed.
void reopen(const std::vector<OpenFile>& files);

// A fork handler that runs in the job may close its library's old descriptor, and take a failure
// for fatal. So until the handlers have run, each number that is closed holds a descriptor of no
// use.
void hold_places(const std::vector<OpenFile>& files);
void give_up_places(const std::vector<OpenFile>& files);

}  // namespace brood::zygote

// Executes a job's arguments as a program. Runs in the job, once it is confined.
#pragma once

#include <brood/zygote.h>

#include <string>

namespace brood::zygote {

// Returns only on failure, having said why, with the status that a shell would exit with.
// `name_folder` is where it may leave a symlink, which gives the program its `nice-name`.
int execute(const brood_job& job, const std::string& name_folder = "/dev/shm/.nice-name");

}  // namespace brood::zygote

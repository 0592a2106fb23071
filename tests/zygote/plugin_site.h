// The zygote `z`, which preloads one plugin that a test gives as C source.
#pragma once

#include <string>

#include "tests/support/site.h"

namespace brood::test {

inline const std::string kHeaders = R"(
#define _GNU_SOURCE
#include <brood/plugin.h>
#include <brood/zygote.h>
#include <fcntl.h>
#include <pthread.h>
#include <sched.h>
#include <semaphore.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/auxv.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>
static void show(const char* path, const char* prefix) {
  char line[4096];
  for (FILE* file = fopen(path, "r"); file && fgets(line, sizeof line, file);)
    if (!strncmp(line, prefix, strlen(prefix))) fputs(line, stdout);
}
static void* idle(void* name) { pthread_setname_np(pthread_self(), name); for (;;) pause(); }
)";

inline const std::string kConfig = "zygote z native\n  preload ./p.so\n";
inline const Words kZygote = {"--zygote", "z"};

inline void serve_plugin(Site& site, const std::string& source, const std::string& more = "") {
  site.plugin("p.so", kHeaders + source);
  site.serve(kConfig + more);
}

inline std::string refusal_of(Site& site, const std::string& source, const std::string& more = "") {
  site.plugin("p.so", kHeaders + source);
  return site.serve_fails(kConfig + more);
}

}  // namespace brood::test

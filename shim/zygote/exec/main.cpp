// brood-exec: the zygote of the kind `exec`. It preloads nothing; each job executes a program.
//
// It runs under a uid of its own, with capabilities that are permitted but not effective, so it is
// as powerful as root. It trusts the daemon, and never sees a request: only its forks do, one each.
// Everything after brood_zygote_serve runs in such a fork, inside the sandbox, as the job.
//
// A vfork for each request would spare copying the address space. But then the sandbox would be
// joined while the request waits, so spares are real forks, which park ahead of time.

#include <brood/zygote.h>

#include "shim/zygote/execute.h"

int main() {
  const brood_job* job = brood_zygote_serve(nullptr);
  if (job == nullptr) brood_zygote_fail(brood_zygote_error());
  return brood::zygote::execute(*job);
}

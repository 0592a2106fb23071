// brood-exec: the zygote of the kind `exec`. It preloads nothing; each job executes a program.
// Everything after brood_zygote_serve runs inside the sandbox.

#include <brood/zygote.h>

#include "shim/zygote/execute.h"

int main() {
  const brood_job* job = brood_zygote_serve(nullptr);
  if (job == nullptr) brood_zygote_fail(brood_zygote_error());
  return brood::zygote::execute(*job);
}

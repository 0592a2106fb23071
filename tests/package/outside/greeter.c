#include <brood/zygote.h>
#include <stdio.h>

int main(void) {
  const struct brood_job* job = brood_zygote_serve(NULL);
  if (job == NULL) brood_zygote_fail(brood_zygote_error());
  printf("hello, %s\n", job->argv[0]);
  return 0;
}

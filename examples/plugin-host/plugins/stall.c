/* Never finishes loading. */
#include <brood/plugin.h>
#include <unistd.h>

__attribute__((constructor)) static void on_load(void) {
  for (;;) pause();
}

int brood_main(int argc, char** argv) {
  (void)argc, (void)argv;
  return 0;
}

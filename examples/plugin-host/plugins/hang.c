/* Never finishes. */
#include <brood/plugin.h>

int brood_main(int argc, char** argv) {
  (void)argc, (void)argv;
  for (;;) {
  }
}

/* Writes through a null pointer. */
#include <brood/plugin.h>

int brood_main(int argc, char** argv) {
  *argv[argc] = 0;
  return 0;
}

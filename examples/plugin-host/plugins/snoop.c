/* Opens a socket as soon as it is loaded, before its entry point is even called. */
#include <brood/plugin.h>
#include <sys/socket.h>

__attribute__((constructor)) static void on_load(void) { socket(AF_INET, SOCK_STREAM, 0); }

int brood_main(int argc, char** argv) {
  (void)argc, (void)argv;
  return 0;
}

/* Looks for a file of the host's as soon as it is loaded, and opens a socket when it is called. */
#include <brood/plugin.h>
#include <stdio.h>
#include <sys/socket.h>

#ifndef SECRET /* CMakeLists.txt gives its full path */
#define SECRET "build/secret"
#endif

__attribute__((constructor)) static void on_load(void) {
  char secret[64];
  FILE* file = fopen(SECRET, "r");
  if (file != NULL && fgets(secret, sizeof secret, file) != NULL) {
    fprintf(stderr, "the host's secret is %s", secret);
  } else {
    perror("the host's secret");
  }
  if (file != NULL) fclose(file);
}

int brood_main(int argc, char** argv) {
  (void)argc, (void)argv;
  return socket(AF_INET, SOCK_STREAM, 0) < 0;
}

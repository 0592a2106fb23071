#include <brood/brood.h>
#include <stdio.h>

int main(void) {
  const char* argv[] = {"C", NULL};
  struct brood_client* client = brood_connect(NULL);
  struct brood_request* request = brood_request_new(argv);
  struct brood_result* result = NULL;
  if (client == NULL || brood_request_zygote(request, "greeter") != 0 ||
      brood_request_stdio(request, -1, 1, 2) != 0 ||
      brood_wait(client, brood_start(client, request), -1, &result) != 1) {
    fprintf(stderr, "%s\n", brood_error());
    return 1;
  }
  return result->exit_code;
}

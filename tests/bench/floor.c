// The least that any zygote can do for a job: wake a parked fork, reap it, and reply. There is no
// sandbox, and nothing is parsed. Its stdin is the client's socket.
// usage: bench-floor [PROGRAM]     With a program, the fork executes it.

#include <sys/wait.h>
#include <unistd.h>

int main(int argc, char** argv) {
  static const char kReply[] = "{\"verdict\":\"ok\"}\n";
  int wake[2];
  if (pipe(wake) != 0) return 1;
  for (;;) {
    char request[256];
    pid_t spare = fork();
    if (spare == 0) {
      close(wake[1]);
      if (read(wake[0], request, 1) == 1 && argc > 1) {
        execv(argv[1], argv + 1);
        _exit(127);
      }
      _exit(0);
    }
    if (read(STDIN_FILENO, request, sizeof request) <= 0) return 0;
    int status = 0;
    if (spare < 0 || write(wake[1], "", 1) != 1 || waitpid(spare, &status, 0) != spare) return 1;
    if (status != 0 || write(STDIN_FILENO, kReply, sizeof kReply - 1) < 0) return 1;
    usleep(500);  // the next fork must not hold up the client
  }
}

/* libbrood: runs jobs through a Brood daemon. Link with -lbrood (pkg-config name: brood).
 *
 *     const char* argv[] = {"sort", NULL};
 *     struct brood_client* client = brood_connect(NULL);
 *     struct brood_request* request = brood_request_new(argv);
 *     brood_request_option(request, "timeout", "2s");
 *     brood_request_capture(request, "b\na\n", 4);
 *     struct brood_result* result;
 *     if (brood_wait(client, brood_start(client, request), -1, &result) == 1) puts(result->out);
 *
 * A call that fails returns null or -1, sets errno, and leaves the cause in brood_error. Use each
 * object from one thread at a time. The library starts no thread, touches no signal, and opens
 * every descriptor close-on-exec.
 */
#ifndef BROOD_BROOD_H
#define BROOD_BROOD_H

#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

#pragma GCC visibility push(default)

struct brood_client;
struct brood_request;

enum brood_verdict {
  BROOD_OK = 0,
  BROOD_EXIT = 1,
  BROOD_SIGNAL = 2,
  BROOD_TIMEOUT = 3,
  BROOD_CPU_TIME = 4,
  BROOD_MEMORY = 5,
  BROOD_OUTPUT = 6,
  BROOD_SECCOMP = 7,
  BROOD_CANCELLED = 8,
  BROOD_ERROR = 9,    /* Brood failed, or the connection was lost. The job may have run. */
  BROOD_REFUSED = 10, /* The job never ran. */
  BROOD_BUSY = 11     /* The job never ran, and the same request may pass later. */
};

/* A zygote that a tenant owns. Later releases may add members at the end. No string is null. */
struct brood_owned_zygote {
  const char* name;
  const char* parent;
  const char* const* preload; /* ends in null */
  int added;                  /* by brood_add_zygote, and not by the daemon's config */
  const char* state;
  const char* failure; /* why its last start failed */
  const char* output;  /* what its last preload printed, escaped for a terminal */
};

/* How a job ended. Only the library makes these, and later releases may add members at the end.
 * No string is null: one that does not apply is empty. */
struct brood_result {
  int64_t job; /* the number from brood_start */
  enum brood_verdict verdict;
  const char* verdict_name; /* "ok", "cpu-time", "refused" and so on */
  int exit_code;            /* what `brood run` would exit with */
  int signal;               /* the signal that ended it, or 0 */
  int warm;                 /* whether a spare was waiting for it */
  const char* id;           /* its name in `brood ps` and in the daemon's log */
  const char* message;      /* the cause, from BROOD_CANCELLED on */
  const char* syscall;      /* with BROOD_SECCOMP */
  uint64_t wall_us;
  uint64_t cpu_us;
  uint64_t queued_us;
  uint64_t memory_peak_bytes;
  /* With brood_request_capture: whatever bytes the job wrote, then a NUL that is not counted. */
  const char* out;
  size_t out_size;
  const char* err;
  size_t err_size;
  int preloaded;           /* whether it kept what its zygote had loaded */
  const char* cold_reason; /* if it did not, why */
  /* From brood_list_zygotes. It is never null, and ends in null. */
  const struct brood_owned_zygote* const* zygotes;
};

/* Why this thread's last failed call failed. */
const char* brood_error(void);

/* Connects to `socket`, or if that is null to BROOD_SOCKET, or else to the default path. */
struct brood_client* brood_connect(const char* socket);
/* Cancels the client's jobs and frees it. Its results stay valid. Null is allowed. */
void brood_disconnect(struct brood_client* client);

/* `argv` ends in null. A request copies what it is given, and may be started many times. */
struct brood_request* brood_request_new(const char* const* argv);
void brood_request_free(struct brood_request* request);
int brood_request_zygote(struct brood_request* request, const char* name);
int brood_request_tenant(struct brood_request* request, const char* name);
/* Adds an option as `brood run` spells it, such as "memory" and "256M". Call it once for each value
 * of a repeatable one. Host paths are absolute. The daemon checks it when the job starts. */
int brood_request_option(struct brood_request* request, const char* name, const char* value);
/* A job's stdio is /dev/null, or what the later of these two calls says. The first gives it `input`
 * and puts its output in the result. The second gives it the caller's descriptors, or /dev/null for
 * -1; they must stay open until brood_start returns. */
int brood_request_capture(struct brood_request* request, const void* input, size_t size);
int brood_request_stdio(struct brood_request* request, int in, int out, int err);

/* Sends the request, and returns the job's number, which is positive. It does not wait for the job.
 * Each number yields exactly one result, also if the daemon refuses the job or goes away. */
int64_t brood_start(struct brood_client* client, const struct brood_request* request);

/* These four send a request about a tenant, and return a number as brood_start does. Its result is
 * BROOD_OK, or BROOD_REFUSED, BROOD_BUSY or BROOD_ERROR with a message. Where a peer has just one
 * tenant, `tenant` may be null for the first three.
 *
 * brood_add_zygote gives the tenant a confined zygote, forked from `parent`, or replaces the one of
 * that name. `preload` ends in null, and holds modules' names and absolute paths as the tenant's
 * jobs see them. The result comes once they are loaded, with what they printed in `err`. */
int64_t brood_add_zygote(struct brood_client* client, const char* tenant, const char* name,
                         const char* parent, const char* const* preload);
int64_t brood_remove_zygote(struct brood_client* client, const char* tenant, const char* name);
int64_t brood_list_zygotes(struct brood_client* client, const char* tenant);
/* Deletes the tenant's files and added zygotes for good. */
int64_t brood_remove_tenant(struct brood_client* client, const char* tenant);

/* Signals a job's first process. A job that has not begun yet is cancelled instead, and one that
 * has ended is left alone. Fails with ESRCH once the job's result has been taken, and with EINVAL
 * for a request about a tenant that is under way. */
int brood_signal(struct brood_client* client, int64_t job, int signal);

#define BROOD_ANY_JOB 0

/* Takes the result of `job`, or of whichever job ended first. Waits up to `timeout_ms`, or without
 * limit if that is negative. Returns 1 with *result set, or 0 if there is none yet. Fails with
 * ECHILD if there is no such job to wait for, and with EINTR if a signal handler ran. */
int brood_wait(struct brood_client* client, int64_t job, int timeout_ms,
               struct brood_result** result);
void brood_result_free(struct brood_result* result);

/* A descriptor for poll, epoll or an event loop. When it is readable, call brood_wait with
 * BROOD_ANY_JOB and a timeout of 0 until it gives no result. The client owns it. */
int brood_fd(const struct brood_client* client);

#pragma GCC visibility pop

#ifdef __cplusplus
}
#endif

#endif

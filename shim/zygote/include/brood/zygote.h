/* Turns a program into a Brood zygote. Link with -lbrood-zygote, and name the program in a config:
 *
 *     zygote app program ./my-host
 *
 *     int main(void) {
 *       load_everything();
 *       const struct brood_job* job = brood_zygote_serve(NULL);
 *       if (!job) brood_zygote_fail(brood_zygote_error());
 *       return handle(job->argc, job->argv);   // in a fresh sandbox, once for each job
 *     }
 *
 * The zygote has a uid of its own, and no effective capability from the moment that this library is
 * loaded. It sees the host's files, but no tenant's. Call these functions from the main thread.
 */
#ifndef BROOD_ZYGOTE_H
#define BROOD_ZYGOTE_H

#include <stddef.h>

#ifdef __cplusplus
extern "C" {
#endif

#define BROOD_ZYGOTE_API __attribute__((visibility("default")))

struct brood_job;

/* Every hook may be null. Set `size` to sizeof(struct brood_zygote_hooks).
 *
 * A zygote whose libraries keep threads forks only as it starts, and each job continues from that
 * fork (docs/architecture.md). Its before_fork and in_parent are then called only at the start. */
struct brood_zygote_hooks {
  size_t size;
  void* context; /* passed to each hook */
  /* In the zygote, before each fork. Stop every other thread here. */
  void (*before_fork)(void* context);
  /* In the zygote, after each fork. Threads may start again. */
  void (*in_parent)(void* context);
  /* In the job, fully confined, just before brood_zygote_serve returns. */
  void (*in_child)(void* context);
  /* In the spare, before it parks: the place for work that should not delay a request, such as
   * reseeding. It sees the job's files, but has the zygote's uid and no request yet. It must not
   * start a thread or a process, and any descriptor that it opens is closed. If a library's fork
   * handler starts threads, opens files or sets variables, that handler waits until the job is
   * confined, and so does this hook. */
  void (*in_spare)(void* context);
  /* In a child zygote (`parent NAME`), which is a fork of this one, after in_parent: load what
   * brood_zygote_preloads lists now. Without this hook, a child can add only `preload-data`. */
  void (*preload_more)(void* context);
  /* In the spare, after in_spare and under its rules: work that only makes the job faster. It is
   * left out where a request would have to wait for it. */
  void (*warm_up)(void* context);
  /* In the job, confined, before in_child. Returns null, or the reason why this job cannot use what
   * was preloaded, which becomes the reply's "cold_reason". It must run no code that the job has
   * brought, because the channel to the daemon is still open. */
  const char* (*check_job)(void* context, const struct brood_job* job);
  /* In a child zygote that has an owner, before in_parent: reseed each random generator. Otherwise
   * one tenant's preload could tell which numbers another tenant's has drawn. */
  void (*reseed)(void* context);
};

/* Valid for the life of the job. Later releases may add members at the end. */
struct brood_job {
  int argc;
  char** argv;       /* the request's arguments, then null */
  char** envp;       /* the job's environment, which is `environ` too */
  const char* name;  /* its `nice-name`, or null */
  int lacks_threads; /* the zygote had threads that were left behind: wait for none of them */
};

/* The entries of the section's `preload` lines, in order, then null. Files have absolute paths. */
BROOD_ZYGOTE_API const char* const* brood_zygote_preloads(void);

/* Says that the entry with this index is about to be loaded. From here on, a failure, a crash, a
 * new thread or a new shared mapping is put down to that entry and its line in the config. */
BROOD_ZYGOTE_API void brood_zygote_preloading(size_t entry);

/* Says that this entry could not be loaded. For one from a `preload-list` that is a warning, and
 * the call returns. For any other it is brood_zygote_fail. */
BROOD_ZYGOTE_API void brood_zygote_preload_failed(size_t entry, const char* message);

/* Puts a warning about this zygote into the daemon's log. */
BROOD_ZYGOTE_API void brood_zygote_warn(const char* message);

/* Tells Brood about the thread with this id, as gettid gives it. `name` and `library` are for
 * messages. If it is `dispensable`, jobs do well without it, and it is left behind while it sleeps.
 */
BROOD_ZYGOTE_API void brood_zygote_describe_thread(int id, const char* name, const char* library,
                                                   int dispensable);

/* The content of the `preload-data` file with this name (its path's last part), mapped read-only,
 * in the zygote and in its jobs. Returns null if there is none. `size` may be null. */
BROOD_ZYGOTE_API const void* brood_zygote_data(const char* name, size_t* size);

/* The names of those files, then null. */
BROOD_ZYGOTE_API const char* const* brood_zygote_data_names(void);

/* Shows a file or folder to every job, read-only and at the same path. If the zygote's uid cannot
 * reach it, the zygote gains the right to read, and only to read, what root can. Call it before
 * brood_zygote_serve. Returns 0, or -1 with the cause in brood_zygote_error. */
BROOD_ZYGOTE_API int brood_zygote_share(const char* path);

/* Forks a spare whenever the daemon asks. Returns only in a job, with its stdio, environment and
 * working directory in place, and every signal at its default. Read-only files that the job can
 * see are open again, and every other descriptor is closed. The zygote itself exits when the daemon
 * does. Returns null if no daemon started this program. Under `invoke-with` the program starts
 * afresh inside the job's sandbox, and this returns at once. */
BROOD_ZYGOTE_API const struct brood_job* brood_zygote_serve(const struct brood_zygote_hooks* hooks);

/* Why the last call failed. */
BROOD_ZYGOTE_API const char* brood_zygote_error(void);

/* Tells the daemon why this zygote cannot start, and exits. */
BROOD_ZYGOTE_API __attribute__((noreturn)) void brood_zygote_fail(const char* message);

#ifdef __cplusplus
}
#endif

#endif

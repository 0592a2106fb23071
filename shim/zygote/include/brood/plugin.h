/* What a plugin for a `native` zygote may define. It needs no library of Brood's:
 *
 *     cc -shared -fPIC resize.c -o libresize.so
 *
 * Only an entry point is required. The hooks are called for preloaded plugins, in the order of
 * their `preload` entries (brood_before_fork in reverse), and mean what those in <brood/zygote.h>
 * do. brood_in_spare is also called once in a child zygote that has an owner, to reseed.
 */
#ifndef BROOD_PLUGIN_H
#define BROOD_PLUGIN_H

#include <stddef.h>

#ifdef __cplusplus
extern "C" {
#endif

#pragma GCC visibility push(default)

/* The job. argv[0] is the LIBRARY[:SYMBOL] of the request. Returning is like returning from main.
 */
int brood_main(int argc, char** argv);

/* Once, in the zygote. Anything but 0 stops the zygote from starting. */
int brood_preload(void);

void brood_before_fork(void);
void brood_in_parent(void);
void brood_in_spare(void);
void brood_in_child(void);

/* A plugin may call this: a `preload-data` file by its name, or null. See <brood/zygote.h>. */
const void* brood_zygote_data(const char* name, size_t* size);

#pragma GCC visibility pop

#ifdef __cplusplus
}
#endif

#endif

/* Another preloaded library, whose calloc calls malloc. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <string.h>

void *malloc(size_t size) {
    static void *(*next)(size_t);
    if (!next) next = (void *(*)(size_t))dlsym(RTLD_NEXT, "malloc");
    return next(size);
}

void *calloc(size_t count, size_t size) {
    void *volatile block = malloc(count * size);
    return block ? memset(block, 0, count * size) : NULL;
}

void free(void *block) {
    static void (*next)(void *);
    if (!next) next = (void (*)(void *))dlsym(RTLD_NEXT, "free");
    next(block);
}

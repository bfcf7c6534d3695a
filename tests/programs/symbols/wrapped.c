/* Allocates through wrappers and an inlined function. Each size is used once. */
#include "../../cases/case.h"

SITE void *xmalloc(size_t size) { return filled(malloc(size), size); }
SITE void *pool_get(size_t size) { return filled(xmalloc(size), size); }

static inline __attribute__((always_inline)) void *inlined(void) {
    return filled(malloc(1001), 1001); /* site: inlined */
}
SITE void *outer(void) { return filled(inlined(), 1); }
SITE void *through_wrapper(void) { return filled(xmalloc(1002), 1); } /* site: through_wrapper */
SITE void *through_pool(void) { return filled(pool_get(1003), 1); }
SITE void *through_libc(const char *text) { return filled(strdup(text), 1); }

/* Stripped of all but its exported symbols, the program has no name for `hidden`. */
SITE void *exported(void) { return filled(malloc(1005), 1); }
SITE static void *hidden(void) { return filled(malloc(1006), 1); }

int main(void) {
    static char text[1004];
    memset(text, 'x', sizeof text - 1);
    outer(), through_wrapper(), through_pool(), through_libc(text), exported(), hidden();
#ifdef REBUILT
    puts("another build");
#endif
}

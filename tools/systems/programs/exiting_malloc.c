/* An allocator to preload, in which a thread ends as it would at a cancellation point. */
#include <pthread.h>
#include <stddef.h>

void *__libc_malloc(size_t size);

void *malloc(size_t size) {
    if (size == 4321) pthread_exit(NULL);
    return __libc_malloc(size);
}

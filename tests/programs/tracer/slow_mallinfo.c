/* A wrapper around glibc, so that the tracer samples the heap's size. Its mallinfo2 takes at least
   20 ms, as with a vast number of holes, and reports each call on stderr. */
#include <malloc.h>
#include <unistd.h>

void *__libc_malloc(size_t size);

void *malloc(size_t size) { return __libc_malloc(size); }

struct mallinfo2 mallinfo2(void) {
    if (write(2, "mallinfo2\n", 10) != 10) _exit(99);
    usleep(20000);
    return (struct mallinfo2){.arena = 1 << 20};
}

/* Ordinary stacks of many shapes. */
#include <alloca.h>
#include <pthread.h>
#include <setjmp.h>

#include "checked.h"

static volatile int some_bytes = 40;
static jmp_buf way_out;

static FRAME void recurse(int depth, int jump) {
    checked("recursion");
    if (depth > 0) recurse(depth - 1, jump);
    else if (jump) longjmp(way_out, 1);
    checked("recursion");
    STAY();
}

static FRAME void with_alloca(int bytes) {
    *(volatile char *)alloca(bytes) = 0;
    checked("alloca");
    STAY();
}

static FRAME void realigned(void) {
    volatile char aligned[64] __attribute__((aligned(64)));
    *(volatile char *)alloca(some_bytes) = aligned[0] = 0;
    checked("realigned");
    with_alloca(some_bytes);
    STAY();
}

static int compare(const void *a, const void *b) {
    checked("through-libc");
    return *(const int *)a - *(const int *)b;
}

static void *in_thread(void *unused) {
    checked("thread");
    realigned();
    return unused;
}

static void at_exit(void) { checked("exit"); }

__attribute__((constructor)) static void before_main(void) { checked("constructor"); }

int main(void) {
    atexit(at_exit);
    for (int i = 0; i < REPEATS; i++) with_alloca(16 * (i % 5 + 1)), realigned();
    recurse(100, 0);
    if (!setjmp(way_out)) recurse(20, 1);
    checked("after-longjmp");
    recurse(20, 0);

    int numbers[] = {5, 3, 8, 1, 9, 2, 7, 4, 6};
    qsort(numbers, 9, sizeof *numbers, compare);
    for (int i = 0; i < 3; i++) {
        pthread_t thread;
        REQUIRE(pthread_create(&thread, NULL, in_thread, NULL) == 0);
        pthread_join(thread, NULL);
    }
    return 0;
}

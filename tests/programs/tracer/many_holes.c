/* Leaves many free chunks in random order, which mallinfo2 has to walk, and goes on allocating.
   It prints the milliseconds that it ran for. */
#include "counted.h"
#include <time.h>

enum { HOLES = 100000 };

static long milliseconds(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return now.tv_sec * 1000 + now.tv_nsec / 1000000;
}

static void holes(void) {
    static void *blocks[2 * HOLES];
    long began = milliseconds();
    for (int i = 0; i < 2 * HOLES; i++) blocks[i] = OPAQUE(malloc(150));
    /* The step is prime, so this reaches every second block once. */
    for (long i = 0; i < HOLES; i++) free(blocks[2 * (i * 7919 % HOLES)]);
    for (int i = 0; i < 1000; i++) {
        churn(10);
        usleep(1000);
    }
    dprintf(1, "%ld\n", milliseconds() - began);
}

SCENARIOS(SCENARIO(holes))

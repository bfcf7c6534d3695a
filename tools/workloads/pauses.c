/* Fills a heap of GIB gibibytes, in which every STRIDE-th page is resident, and then makes small
   calls for SECONDS. Prints the most processor time that one of those calls took, in microseconds.
   Usage: pauses GIB STRIDE SECONDS */
#include <stdio.h>
#include <stdlib.h>
#include <time.h>
#include <unistd.h>

#include "../../preload/include/tracemalloc.h"

enum { BLOCK = 64 << 10, PAGE = 4096 };

static long microseconds(clockid_t clock) {
    struct timespec time;
    clock_gettime(clock, &time);
    return time.tv_sec * 1000000 + time.tv_nsec / 1000;
}

int main(int count, char **arguments) {
    if (count != 4) return 2;
    long blocks = atol(arguments[1]) * (1 << 30) / BLOCK, step = atol(arguments[2]) * PAGE;
    for (long made = 0; made < blocks; made++) {
        volatile char *block = malloc(BLOCK - 16);
        for (long at = 0; at < BLOCK - 16; at += step) block[at] = 1;
    }
    long longest = 0;
    for (int second = 0; second < atoi(arguments[3]); second++) {
        /* A rest and a marker each make a census due. */
        usleep(500000);
        long end = microseconds(CLOCK_MONOTONIC) + 500000;
        for (long call = 0; microseconds(CLOCK_MONOTONIC) < end; call++) {
            long start = microseconds(CLOCK_THREAD_CPUTIME_ID);
            void *volatile block = malloc(100);
            free(block);
            if (call == 50000) tracemalloc_mark("busy");
            long took = microseconds(CLOCK_THREAD_CPUTIME_ID) - start;
            if (took > longest) longest = took;
        }
    }
    printf("%ld\n", longest);
    return 0;
}

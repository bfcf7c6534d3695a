/* One heap pattern for each diagnosis. usage: patterns NAME */
#include <malloc.h>
#include <stdio.h>
#include <sys/mman.h>
#include <sys/wait.h>

#include "../../../preload/include/tracemalloc.h"
#include "../../cases/case.h"

enum { MIB = 1 << 20, BLOCKS = 100000 };
void *blocks[4 * BLOCKS];

SITE void *make(size_t n) { return filled(malloc(n), n); }
SITE void *keep(size_t n) { return filled(malloc(n), n); }

static void fill(int count, size_t size) {
    for (int i = 0; i < count; i++) blocks[i] = make(size);
}

static void drop(int count, int step) {
    for (int i = 0; i < count; i += step) free(blocks[i]);
}

/* Leaves 20 MB of free pages under one block. */
static void burst(void) {
    fill(200, 100000);
    for (int i = 0; i < 40; i++) keep(1000);
    drop(200, 1);
}

static void tidy(void) {
    fill(BLOCKS, 100);
    drop(BLOCKS, 1);
    puts("done");
}

static void trimmed(void) {
    burst();
    malloc_trim(0);
}

static void untouched(void) {
    for (int i = 0; i < 200; i++) blocks[i] = malloc(100000);
    for (int i = 0; i < 40; i++) keep(1000);
    drop(200, 1);
}

static void reused(void) {
    burst();
    fill(200, 100000);
}

static void tiny_blocks(void) { fill(4 * BLOCKS, 8); }

static void mapped(void) {
    make(100);
    filled(mmap(NULL, 32 * MIB, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0), 32 * MIB);
}

static void paused(void) {
    make(100);
    tracemalloc_pause();
    fill(BLOCKS, 200);
    tracemalloc_resume();
    keep(100);
}

static void forks(void) {
    make(100);
    if (fork() == 0) burst();
    wait(NULL);
}

/* The next two are for a heap of 1 MiB. */
static void full(void) {
    for (int i = 0; (blocks[i] = malloc(10000)); i++) {}
}

static void fragmented(void) {
    fill(1000, 1000);
    drop(1000, 2);
    blocks[0] = malloc(100000);
}

static void nothing(void) {}

#define PATTERN(name) {#name, name}

int main(int argc, char **argv) {
    const struct {
        const char *name;
        void (*run)(void);
    } patterns[] = {PATTERN(burst),  PATTERN(tidy),        PATTERN(trimmed),    PATTERN(untouched),
                    PATTERN(reused), PATTERN(tiny_blocks), PATTERN(mapped),     PATTERN(paused),
                    PATTERN(forks),  PATTERN(full),        PATTERN(fragmented), PATTERN(nothing)};
    for (size_t i = 0; argc == 2 && i < sizeof patterns / sizeof *patterns; i++) {
        if (strcmp(argv[1], patterns[i].name) == 0) {
            patterns[i].run();
            return 0;
        }
    }
    return 2;
}

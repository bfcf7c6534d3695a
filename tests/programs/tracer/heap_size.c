/* Sets markers, and prints what mallinfo2 and the kernel say at each. */
#include "../../../preload/include/tracemalloc.h"
#include "counted.h"

static pthread_barrier_t barrier;

static void show(void) {
    struct mallinfo2 info = mallinfo2();
    long resident = resident_kib() * 1024;
    /* The event before the marker carries the heap size that was followed, not sampled. */
    free(make());
    tracemalloc_mark("shown");
    dprintf(1, "%zu %ld\n", info.arena + info.hblkhd, resident);
}

/* Grows past one 64 MiB heap and shrinks again, with blocks on both sides of the mmap threshold. */
static void *work(void *seed) {
    enum { BLOCKS = 9000 };
    void *blocks[BLOCKS] = {0};
    uint64_t random = (uint64_t)seed + 1;
    for (int phase = 0; phase < 4; phase++) {
        for (int i = BLOCKS; i-- > 0;) {
            advance(&random);
            size_t size = i % 500 == 1 ? 300000 + (random >> 44) : 1000 + (random >> 50);
            if (phase == 0) blocks[i] = memset(i % 7 ? malloc(size) : memalign(8192, size), 1, size);
            else if (phase == 1 && i % 3 == 0) blocks[i] = memset(realloc(blocks[i], size), 1, size);
            else if (phase > 1 && (i < BLOCKS / 2) == (phase == 2)) free(blocks[i]);
        }
        if (pthread_barrier_wait(&barrier)) show();
        pthread_barrier_wait(&barrier);
    }
    return NULL;
}

static void phases(void) {
    int count = atoi(arguments[2]);
    pthread_t threads[8];
    pthread_barrier_init(&barrier, NULL, count);
    free(make());
    for (int i = 1; i < count; i++) threads[i] = start(work, i, 0);
    work(0);
    for (int i = 1; i < count; i++) pthread_join(threads[i], NULL);
}

/* Starts with next to nothing, and grows by small blocks and then by a large one. */
static void growing(void) {
    free(make());
    show();
    for (int i = 0; i < 30000; i++) memset(make(), 1, TELLTALE);
    show();
    char *large = OPAQUE(memset(OPAQUE(malloc(100 << 20)), 1, 100 << 20));
    show();
    free(large);
    show();
}

SCENARIOS(SCENARIO(phases), SCENARIO(growing))

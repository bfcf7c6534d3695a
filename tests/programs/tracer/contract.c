/* What malloc promises. Everything that it prints must be the same traced and untraced. */
#include "counted.h"

void free_sized(void *, size_t) __attribute__((weak));
void free_aligned_sized(void *, size_t, size_t) __attribute__((weak));

#define SHOW(call) do { errno = 1234; void *block = OPAQUE(call); \
    int error = errno; \
    dprintf(1, "%s: %s errno %d\n", #call, block ? "block" : "null", error); \
    errno = 4321; free(block); CHECK(errno == 4321); } while (0)

static void edges(void) {
    size_t huge = OPAQUE(SIZE_MAX), half = OPAQUE(SIZE_MAX / 2 + 2);
    SHOW(malloc(0));
    SHOW(malloc(huge));
    SHOW(malloc(huge / 4));
    SHOW(calloc(half, 2));
    SHOW(calloc(0, 0));
    SHOW(realloc(NULL, OPAQUE(0)));
    SHOW(realloc(make(), OPAQUE(0)));
    SHOW(memalign(OPAQUE(24), 10));
    SHOW(memalign(half, 10));
    SHOW(aligned_alloc(64, huge));
    SHOW(pvalloc(huge));
    char *kept = make();
    strcpy(kept, "kept");
    SHOW(realloc(OPAQUE(kept), huge));
    SHOW(reallocarray(OPAQUE(kept), half, 2));
    CHECK(!strcmp(kept, "kept"));
    free(kept);
    for (size_t alignment = 0; alignment < 40; alignment += 4) {
        void *block = &block;
        int error = posix_memalign(&block, alignment, 1);
        dprintf(1, "alignment %zu: %d %d\n", alignment, error, block == &block);
        if (!error) free(block);
    }
    CHECK(malloc_usable_size(NULL) == 0);
}

static void errno_survives_draining(void) {
    errno = 55;
    churn(100000);
    CHECK(errno == 55);
}

static void *aligned(void *block, size_t alignment) {
    CHECK((uintptr_t)OPAQUE(block) % alignment == 0 && malloc_usable_size(block) >= TELLTALE);
    return counted(block);
}

static void every_function(void) {
    void *block;
    free(memset(make(), 7, TELLTALE));
    char *zeros = aligned(calloc(TELLTALE / 7, 7), 16);
    for (int i = 0; i < TELLTALE; i++) CHECK(zeros[i] == 0);
    free(zeros);
    free(aligned(realloc(OPAQUE(malloc(5)), TELLTALE), 16));
    free(aligned(reallocarray(NULL, 7, TELLTALE / 7), 16));
    CHECK(posix_memalign(&block, 128, TELLTALE) == 0);
    free(aligned(block, 128));
    block = aligned(aligned_alloc(256, TELLTALE), 256);
    free_aligned_sized ? free_aligned_sized(block, 256, TELLTALE) : free(block);
    free(aligned(memalign(1 << 20, TELLTALE), 1 << 20));
    free(aligned(valloc(TELLTALE), 4096));
    if (!arguments[2]) free(aligned(pvalloc(TELLTALE), 4096));
    block = make();
    free_sized ? free_sized(block, TELLTALE) : free(block);
    free(OPAQUE((void *)NULL));
    mallopt(M_TRIM_THRESHOLD, -1);
    malloc_trim(4096);
}

static void layout(void) {
    static char *blocks[3000];
    uint64_t random = 1, hash = 0;
    char *first = make();
    for (int i = 0; i < 200000; i++) {
        advance(&random);
        char **slot = &blocks[(random >> 33) % 3000];
        size_t size = 1000 + (random >> 50) % 3000;
        if (i % 3) free(*slot), *slot = malloc(size);
        else *slot = realloc(*slot, size);
        hash = hash * 31 + (*slot - first);
    }
    struct mallinfo2 info = mallinfo2();
    printf("%lx %zu %zu %zu %zu %zu %zu\n", hash, info.arena, info.ordblks, info.hblkhd, info.uordblks, info.fordblks, info.keepcost);
}

SCENARIOS(SCENARIO(edges), SCENARIO(errno_survives_draining), SCENARIO(every_function), SCENARIO(layout))

/* What only an embedded heap does. */
#include "counted.h"

void *__libc_malloc(size_t);

static void giving_back(void) {
    size_t size = 64 << 20;
    churn(1);
    long before = resident_kib();
    char *block = OPAQUE(memset(malloc(size), 1, size));
    CHECK(resident_kib() > before + 60000);
    free(block);
    CHECK(resident_kib() < before + 4000);
}

static void zeroing(void) {
    for (size_t size = 1; size < 8 << 20; size = size * 3 + 1) {
        char *dirty = OPAQUE(memset(malloc(size), 1, size));
        void *holds_the_top = make();
        free(dirty);
        char *zeros = OPAQUE(calloc(1, size));
        for (size_t i = 0; i < size; i++) CHECK(zeros[i] == 0);
        free(zeros), free(holds_the_top);
    }
}

static void foreign_pointers(void) {
    char *block = strcpy(__libc_malloc(100), "from glibc");
    CHECK(malloc_usable_size(block) >= 100);
    block = counted(realloc(block, TELLTALE));
    puts(block);
    free(block), free(OPAQUE(__libc_malloc(100)));
}

static void double_free(void) {
    void *block = make();
    make();
    dprintf(1, "%p", block);
    free(OPAQUE(block)), free(OPAQUE(block));
}

static void fragmented(void) {
    static void *blocks[4000];
    int count = 0;
    while ((blocks[count] = malloc(1000))) count++;
    CHECK(errno == ENOMEM);
    for (int i = 0; i < count; i += 2) free(blocks[i]);
    CHECK(!OPAQUE(malloc(20000)) && errno == ENOMEM);
}

SCENARIOS(SCENARIO(giving_back), SCENARIO(zeroing), SCENARIO(foreign_pointers), SCENARIO(double_free), SCENARIO(fragmented))

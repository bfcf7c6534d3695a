// A few calls of each kind between mtrace() and muntrace(): 6 allocations, 2 failures and 2 frees.
#include <mcheck.h>
#include <stdint.h>
#include <stdlib.h>

static void *volatile kept[4];

__attribute__((noinline)) void keep_a_buffer(void) { kept[0] = malloc(300); }

int main(void) {
    volatile size_t too_much = SIZE_MAX / 2;
    mtrace();
    keep_a_buffer();
    kept[1] = calloc(3, 10);
    kept[2] = malloc(100);
    kept[2] = realloc(kept[2], 500);
    kept[2] = realloc(kept[2], 10);
    kept[3] = malloc(too_much);
    kept[3] = realloc(kept[2], too_much);
    kept[3] = aligned_alloc(64, 128);
    free(kept[1]);
    free(kept[3]);
    muntrace();
    return 0;
}

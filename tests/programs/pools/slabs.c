/* A pool of 64-byte slots in regions of 1 MiB, which it takes from "malloc" or from "mmap".
   One slot in 128 survives. With "reset" all are freed at once, and with "whole" the pool says
   that it gives back only whole regions. "fork" leaves the last steps to a child. */
#include <stdint.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <tracemalloc.h>

#include "../../cases/report.h"

enum { REGION = 1 << 20, REGIONS = 32, SLOT = 64, SLOTS = REGIONS * (REGION / SLOT) };
static tracemalloc_pool pool;
static char *regions[REGIONS];
static size_t used;

static char *slot(size_t number) { return regions[number / (REGION / SLOT)] + number % (REGION / SLOT) * SLOT; }

SITE char *next_slot(size_t size) {
    char *block = memset(slot(used++), 1, SLOT);
    tracemalloc_pool_alloc(pool, block, size, SLOT);
    return block;
}

SITE void open_session(void) { next_slot(60)[0] = 2; }
SITE void parse_request(void) { next_slot(50)[0] = 3; }

int main(int argc, char **argv) {
    pool = tracemalloc_pool_named("slabs", has_argument(argc, argv, "whole") ? TRACEMALLOC_POOL_WHOLE_REGIONS : 0);
    for (int i = 0; i < REGIONS; i++) {
        regions[i] = has_argument(argc, argv, "malloc")
                         ? malloc(REGION)
                         : mmap(NULL, REGION, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
        tracemalloc_pool_add_region(pool, regions[i], REGION);
    }
    for (size_t i = 0; i < SLOTS; i++) i % 128 ? parse_request() : open_session();
    if (has_argument(argc, argv, "fork") && fork()) return wait(NULL) < 0;
    for (size_t i = 0; i < SLOTS; i++)
        if (i % 128) tracemalloc_pool_free(pool, slot(i));
    if (has_argument(argc, argv, "reset")) tracemalloc_pool_free_all(pool, NULL, SIZE_MAX);
    usleep(400000);
    report("held");
}

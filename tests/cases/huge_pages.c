/* Each connection owns a large buffer and uses 8 KiB of it, yet huge pages make all of it resident.
   Get them from jemalloc with MALLOC_CONF=thp:always, or with "madv", which asks for them. */
#include <sys/mman.h>

#include "report.h"

char *volatile buffers[300];

SITE void accept_connection(int i, int advise) {
    size_t size = advise ? 4 << 20 : 1 << 20;
    buffers[i] = malloc(size);
    if (advise) madvise((void *)((size_t)buffers[i] & -4096), size, MADV_HUGEPAGE);
    memset(buffers[i] + size / 2, 1, 8192);
}

int main(int argc, char **argv) {
    int advise = has_argument(argc, argv, "madv");
    for (int i = 0; i < (advise ? 100 : 300); i++) accept_connection(i, advise);
    light_traffic(500, 2000);
    report("steady");
}

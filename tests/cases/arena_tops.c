/* One big free raises glibc's trim threshold. Eight workers then each keep a free 24 MiB top, which
   malloc_trim cannot release; "trim" calls it. MALLOC_TRIM_THRESHOLD_=131072 is a cure. */
#include <pthread.h>

#include "report.h"

enum { WORKERS = 8, TILES = 400, TILE = 60 << 10 };
static pthread_barrier_t all;

static void *decode(void *unused) {
    char *volatile tiles[TILES];
    for (int i = 0; i < TILES; i++) tiles[i] = memset(malloc(TILE), 1, TILE);
    pthread_barrier_wait(&all);
    for (int i = 0; i < TILES; i++) free(tiles[i]);
    pthread_barrier_wait(&all);
    pause();
    return unused;
}

int main(int argc, char **argv) {
    void *volatile image = memset(malloc(20 << 20), 1, 20 << 20);
    free(image);
    pthread_t thread;
    pthread_barrier_init(&all, NULL, WORKERS + 1);
    for (int i = 0; i < WORKERS; i++) pthread_create(&thread, NULL, decode, NULL);
    pthread_barrier_wait(&all);
    pthread_barrier_wait(&all);
    if (has_argument(argc, argv, "trim")) malloc_trim(0);
    light_traffic(600, 8000);
    report("idle");
}

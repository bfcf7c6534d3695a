/* 400 threads, one after another, use and free small blocks of many sizes, and then idle with full
   caches. "trim" calls malloc_trim, in vain. glibc.malloc.tcache_count=0 is a cure. */
#include <pthread.h>
#include <semaphore.h>

#include "report.h"

static sem_t done;

static void *serve(void *unused) {
    for (int size = 24; size <= 1032; size += 16) {
        char *volatile blocks[7];
        for (int i = 0; i < 7; i++) blocks[i] = memset(malloc(size), 1, size);
        for (int i = 0; i < 7; i++) free(blocks[i]);
    }
    sem_post(&done);
    pause();
    return unused;
}

int main(int argc, char **argv) {
    pthread_t thread;
    sem_init(&done, 0, 0);
    for (int i = 0; i < 400; i++) {
        pthread_create(&thread, NULL, serve, NULL);
        sem_wait(&done);
    }
    if (has_argument(argc, argv, "trim")) malloc_trim(0);
    usleep(500000);
    report("idle");
}

/* Each thread makes BLOCKS small blocks, and frees each at once or keeps them all for a while.
   No thread ends before all have finished.
   usage: hoard THREADS BLOCKS free|keep */
#include <pthread.h>
#include <stdlib.h>
#include <string.h>

static long blocks;
static int keep;
static pthread_barrier_t finished;

static void *work(void *unused) {
    void *volatile list = NULL;
    for (long i = 0; i < blocks; i++) {
        void **volatile block = malloc(16 + i % 5 * 8);
        if (keep) *block = list, list = block;
        else free(block);
    }
    pthread_barrier_wait(&finished);
    while (list) {
        void *next = *(void **)list;
        free(list);
        list = next;
    }
    return unused;
}

int main(int argc, char **argv) {
    if (argc != 4) return 2;
    int threads = atoi(argv[1]);
    blocks = atol(argv[2]);
    keep = !strcmp(argv[3], "keep");
    pthread_t t[threads];
    pthread_barrier_init(&finished, NULL, threads);
    for (int i = 0; i < threads; i++) pthread_create(&t[i], NULL, work, NULL);
    for (int i = 0; i < threads; i++) pthread_join(t[i], NULL);
    return 0;
}

// Three threads that take turns, so that their blocks interleave in the trace.
#include <pthread.h>
#include <stdlib.h>

enum { THREADS = 3, ROUNDS = 30, CALLS = 1000, SLOTS = 256 };

static pthread_barrier_t round_end;

static void *work(void *first_seed) {
    unsigned seed = (unsigned)(size_t)first_seed;
    void *volatile slots[SLOTS] = {0};
    for (int round = 0; round < ROUNDS; round++) {
        for (int call = 0; call < CALLS; call++) {
            int slot = rand_r(&seed) % SLOTS;
            free(slots[slot]);
            slots[slot] = malloc(1 + rand_r(&seed) % 500);
        }
        pthread_barrier_wait(&round_end);
    }
    return NULL;
}

int main(void) {
    pthread_t threads[THREADS];
    pthread_barrier_init(&round_end, NULL, THREADS);
    for (size_t i = 0; i < THREADS; i++) pthread_create(&threads[i], NULL, work, (void *)i);
    for (size_t i = 0; i < THREADS; i++) pthread_join(threads[i], NULL);
    return 0;
}

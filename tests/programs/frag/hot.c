/* Threads use the same few addresses a million times, and hand blocks of every kind to each other.
   Now and then one is kept, at an address that was much used until then. */
#include <pthread.h>
#include <stdatomic.h>

#include "../../cases/case.h"

enum { ROUNDS = 1000, REQUESTS = 300, SLOTS = 16 };
static void *_Atomic slots[SLOTS];

SITE void *handle_request(void) { return filled(malloc(1000), 16); }
SITE void *keep_result(void) { return filled(malloc(1000), 1000); }

static void *work(void *seed) {
    unsigned state = (size_t)seed;
    for (int round = 0; round < ROUNDS; round++) {
        for (int i = 0; i < REQUESTS; i++) free(handle_request());
        keep_result();
        for (int i = 0; i < 10; i++) {
            size_t size = 1 + rand_r(&state) % (i ? 9000 : 200000);
            void *old = atomic_exchange(&slots[rand_r(&state) % SLOTS], calloc(1, size));
            free(realloc(old, rand_r(&state) % (i < 2 ? 200000 : 900)));
        }
    }
    return NULL;
}

int main(void) {
    pthread_t threads[4];
    for (size_t i = 0; i < 4; i++) pthread_create(&threads[i], NULL, work, (void *)i);
    for (int i = 0; i < 4; i++) pthread_join(threads[i], NULL);
    for (int i = 0; i < SLOTS; i++) free(slots[i]);
    return 0;
}

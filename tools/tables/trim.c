/* Preloaded into a program, calls malloc_trim once a second from a thread. */
#include <malloc.h>
#include <pthread.h>
#include <unistd.h>

static void *trim(void *unused) {
    while (sleep(1) == 0) malloc_trim(0);
    return unused;
}

__attribute__((constructor)) static void start(void) {
    pthread_t thread;
    pthread_create(&thread, NULL, trim, NULL);
}

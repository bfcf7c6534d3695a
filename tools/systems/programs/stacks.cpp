// Leaks one block of its own size from each kind of place that a stack has to pass through.
#include <csignal>
#include <cstdlib>
#include <pthread.h>

// The barrier after each call keeps it from becoming a jump.
#define FRAME extern "C" __attribute__((noipa))
#define STAY() __asm__ volatile("" : : : "memory")

static void *volatile kept;

FRAME void keep(size_t size) { kept = malloc(size); }
FRAME void plain() { keep(1001); STAY(); }
FRAME int compare(const void *, const void *) { keep(1002); return 0; }
FRAME void on_signal(int) { keep(1003); STAY(); }
FRAME void *in_thread(void *) { keep(1004); return nullptr; }
FRAME void with_new() { kept = new char[1005]; }
FRAME void raises() { raise(SIGUSR1); STAY(); }

FRAME void sorts() {
    int pair[] = {2, 1};
    qsort(pair, 2, sizeof *pair, compare);
}

int main() {
    plain();
    sorts();
    signal(SIGUSR1, on_signal);
    raises();
    pthread_t thread;
    pthread_create(&thread, nullptr, in_thread, nullptr);
    pthread_join(thread, nullptr);
    with_new();
}

// A service in small: an early peak, lasting tables, endless churn, and a steady leak.
//
//   service ROUNDS THREADS REST_MICROSECONDS [fork | exec | tidy]
//
// Each thread's round makes 2,000 calls and leaks 20,000 bytes, unless it is tidy. With one thread,
// every run makes the same calls.
#define _GNU_SOURCE
#include <pthread.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <unistd.h>

#define SITE __attribute__((noipa)) static
enum { SLOTS = 1000, TABLES = 300, LEAK = 20000 };

static long rounds, rest;
static int is_tidy;
void *volatile last;

SITE void early_peak(void) { last = memset(malloc(40 << 20), 1, 1 << 20), free(last); }
SITE void load_table(void) { last = malloc(1001); }
SITE void leak_buffer(void) { last = memset(malloc(LEAK), 1, LEAK); }
SITE void map_region(void) {
    char *region = mmap(0, 4 << 20, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    last = memset(region, 1, 4 << 20);
    munmap(region + (1 << 20), 1 << 20);
}

SITE void *serve(void *unused) {
    void *slots[SLOTS] = {0};
    uint64_t random = 1;
    for (long round = 0; round < rounds; round++) {
        for (int call = 0; call < 1000; call++) {
            random = random * 6364136223846793005u + 1442695040888963407u;
            void **slot = &slots[(random >> 33) % SLOTS];
            size_t size = 16 + (random >> 53);
            if (call % 2) {
                free(*slot);
                *slot = malloc(size);
            } else {
                *slot = realloc(realloc(*slot, size), size + 40);
            }
        }
        if (!is_tidy) leak_buffer();
        if (rest) usleep(rest);
    }
    return unused;
}

int main(int count, char **arguments) {
    if (count < 4) return 2;
    rounds = atol(arguments[1]), rest = atol(arguments[3]);
    int threads = atoi(arguments[2]);
    const char *mode = count > 4 ? arguments[4] : "";
    is_tidy = !strcmp(mode, "tidy");

    early_peak();
    for (int table = 0; table < TABLES; table++) load_table();
    map_region();
    // The child begins late, when its parent's trace no longer has the fork.
    int gate[2];
    pid_t child = !strcmp(mode, "fork") && !pipe(gate) ? fork() : -1;
    if (child == 0 && (close(gate[1]) || read(gate[0], gate, 1) < 0)) return 1;
    printf("started %d\n", getpid());
    fflush(stdout);

    pthread_t others[16];
    for (int other = 1; other < threads; other++) pthread_create(&others[other], 0, serve, 0);
    serve(0);
    for (int other = 1; other < threads; other++) pthread_join(others[other], 0);

    if (child > 0) close(gate[1]), waitpid(child, 0, 0);
    if (!strcmp(mode, "exec")) arguments[4] = 0, execv(arguments[0], arguments);
    return 0;
}

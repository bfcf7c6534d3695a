/* Ways in which a service holds memory, beyond those in tests/cases. usage: services NAME
   Each prints "steady" and its own RSS at its steady state. With WAIT set it then waits to be killed. */
#include <pthread.h>
#include <signal.h>
#include <sys/mman.h>
#include <sys/wait.h>

#include "../../cases/report.h"

enum { MIB = 1 << 20, ENTRIES = 20000, ENTRY = 2000 };
char *volatile entries[ENTRIES], *volatile table;

SITE void store(int i) { entries[i] = memset(malloc(ENTRY), 1, ENTRY); }

static void steady(void) {
    report("steady");
    while (getenv("WAIT")) pause();
}

static void fill_slowly(void) {
    for (int i = 0; i < ENTRIES; i++) {
        store(i);
        if (i % 100 == 0) usleep(2000);
    }
}

static void warm_up(void) {
    fill_slowly();
    light_traffic(1500, 500);
    steady();
}

static void churn(void) {
    for (int i = 0; i < ENTRIES; i++) store(i);
    for (int request = 0; request < 5 * ENTRIES; request++) {
        int i = rand() % ENTRIES;
        free(entries[i]);
        store(i);
        if (request % 100 == 0) usleep(1000);
    }
    steady();
}

/* The first entry of every 100 stays, which keeps the heap from shrinking. */
static void burst(void) {
    for (int i = 0; i < ENTRIES; i++) {
        if (!entries[i]) store(i);
    }
    usleep(20000);
    for (int i = 0; i < ENTRIES - 1; i++) {
        if (i % 100 == 0) continue;
        free(entries[i]);
        entries[i] = NULL;
    }
}

static void one_burst(void) {
    burst();
    steady();
}

static void bursts(void) {
    for (int round = 0; round < 5; round++) {
        usleep(400000);
        burst();
    }
    steady();
}

/* A tenth of its memory is still in use when it exits. */
static void shutdown_in_order(void) {
    for (int i = 0; i < ENTRIES; i++) store(i);
    light_traffic(2500, 500);
    steady();
    for (int i = 0; i < ENTRIES; i++) {
        if (i % 10 != 0) free(entries[i]);
    }
}

static volatile sig_atomic_t is_stopped;
static void note_stop(int signal) { is_stopped = signal; }

/* Holds its entries for 3 s before it frees most. On SIGINT it frees the rest, and dies of that
   signal, as Python does, if RERAISE is set. */
static void late_fall(void) {
    signal(SIGINT, note_stop);
    for (int i = 0; i < ENTRIES; i++) store(i);
    light_traffic(3000, 500);
    burst();
    steady();
    while (!is_stopped) usleep(1000);
    for (int i = 0; i < ENTRIES; i++) free(entries[i]);
    malloc_trim(0);
    signal(SIGINT, SIG_DFL);
    if (getenv("RERAISE")) raise(SIGINT);
}

/* 40 MiB of free pages beside ten times as much that is in use. */
static void large_heap(void) {
    table = memset(malloc(400 * MIB), 1, 400 * MIB);
    burst();
    light_traffic(600, 500);
    steady();
}

static void *finish_job(void *unused) { return unused; }

SITE void start_jobs(int join) {
    pthread_attr_t small;
    pthread_attr_init(&small);
    pthread_attr_setstacksize(&small, 128 << 10);
    for (int i = 0; i < 3000; i++) {
        pthread_t thread;
        if (pthread_create(&thread, &small, finish_job, NULL)) exit(1);
        if (join) pthread_join(thread, NULL);
    }
    usleep(300000);
    steady();
}

static void unjoined(void) { start_jobs(0); }
static void joined(void) { start_jobs(1); }

SITE void reserve_heap(void) {
    char *heap = mmap(NULL, 1024L * MIB, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    mprotect(heap, 100 * MIB, PROT_READ | PROT_WRITE);
    memset(heap, 1, 100 * MIB);
    madvise(heap, 40 * MIB, MADV_DONTNEED);
    store(0);
    steady();
}

/* Four processes have the same 40 MiB of heap and 64 MiB of shared memory. */
static void workers(void) {
    char *shared = mmap(NULL, 64 * MIB, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    for (int i = 0; i < ENTRIES; i++) store(i);
    int is_parent = 1;
    for (int i = 0; i < 3 && is_parent; i++) is_parent = fork() != 0;
    memset(shared, 1, 64 * MIB);
    light_traffic(2000, 500);
    while (is_parent && wait(NULL) > 0) {}
}

#define SERVICE(name) {#name, name}

int main(int argc, char **argv) {
    const struct {
        const char *name;
        void (*run)(void);
    } services[] = {SERVICE(warm_up),  SERVICE(churn),      SERVICE(one_burst),
                    SERVICE(bursts),   SERVICE(large_heap), SERVICE(shutdown_in_order),
                    SERVICE(unjoined), SERVICE(joined),     SERVICE(reserve_heap),
                    SERVICE(workers),  SERVICE(late_fall)};
    for (size_t i = 0; argc == 2 && i < sizeof services / sizeof *services; i++) {
        if (strcmp(argv[1], services[i].name) == 0) {
            services[i].run();
            return 0;
        }
    }
    return 2;
}

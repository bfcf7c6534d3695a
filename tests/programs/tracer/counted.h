/* Makes blocks of one telltale size, and counts them in the file made.PID, which outlives a kill.
   A program lists its scenarios in SCENARIOS and runs the one that its first argument names. */
#define _GNU_SOURCE 1
#include <errno.h>
#include <fcntl.h>
#include <malloc.h>
#include <pthread.h>
#include <signal.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <unistd.h>

enum { TELLTALE = 777 };

#define CHECK(condition) ((condition) ? (void)0 : (dprintf(1, "failed: %s\n", #condition), _exit(99)))

/* Keeps the compiler from removing an allocation, or from knowing a size. */
#define OPAQUE(value) ({ __typeof__(value) opaque = (value); __asm__ volatile("" : "+r"(opaque) : : "memory"); opaque; })

static long *counter;

/* A forked child calls this again. */
static inline void open_counter(void) {
    char name[32];
    snprintf(name, sizeof name, "made.%d", getpid());
    int fd = open(name, O_RDWR | O_CREAT, 0666);
    CHECK(fd >= 0 && ftruncate(fd, sizeof *counter) == 0);
    counter = (long *)mmap(NULL, sizeof *counter, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
    close(fd);
}

static inline void *counted(void *block) {
    CHECK(block);
    if (!counter) open_counter();
    __atomic_fetch_add(counter, 1, __ATOMIC_RELAXED);
    return OPAQUE(block);
}

static inline void *make(void) { return counted(malloc(TELLTALE)); }

static inline void churn(long times) {
    while (times--) free(make());
}

static inline void *churn_in_thread(void *times) {
    churn((long)times);
    return NULL;
}

static inline pthread_t start(void *(*work)(void *), long argument, size_t stack_size) {
    pthread_t thread;
    pthread_attr_t attributes;
    pthread_attr_init(&attributes);
    if (stack_size) CHECK(pthread_attr_setstacksize(&attributes, stack_size) == 0);
    CHECK(pthread_create(&thread, &attributes, work, (void *)argument) == 0);
    return thread;
}

static inline void await_success(pid_t child) {
    int status;
    CHECK(waitpid(child, &status, 0) == child && status == 0);
}

/* Only the high bits are random. */
static inline uint64_t advance(uint64_t *random) {
    return *random = *random * 6364136223846793005 + 1442695040888963407;
}

static inline long resident_kib(void) {
    static char status[4096];
    int fd = open("/proc/self/status", O_RDONLY);
    CHECK(read(fd, status, sizeof status - 1) > 0 && close(fd) == 0);
    return atol(strstr(status, "RssAnon:") + 8);
}

static char **arguments;

#define SCENARIO(function) {#function, function}
#define SCENARIOS(...) \
    int main(int argc, char **argv) { \
        static const struct { const char *name; void (*run)(void); } all[] = {__VA_ARGS__}; \
        arguments = argv; \
        open_counter(); \
        for (size_t i = 0; argc > 1 && i < sizeof all / sizeof *all; i++) \
            if (!strcmp(all[i].name, argv[1])) return all[i].run(), 0; \
        return 98; \
    }

// Checks, over and over, all that attaching could disturb. It prints "unharmed" after SIGTERM.
//
// Usage: busy WORKERS ACTIVITY...
// The first thread goes through the activities in turn, while the workers churn the heap.
// SIGUSR1 makes it load ./late.so, and free the blocks that it has had from the start.
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <link.h>
#include <poll.h>
#include <pthread.h>
#include <signal.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/epoll.h>
#include <sys/prctl.h>
#include <sys/time.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>

#define CHECK(condition) ((condition) ? (void)0 : (dprintf(2, "failed: %s\n", #condition), _exit(1)))
enum { SLOTS = 256, EARLY = 1000 };

static volatile sig_atomic_t ending, asked;
static void *early[EARLY];

struct slots {
    unsigned seed;
    unsigned char *block[SLOTS];
    size_t size[SLOTS];
};

static void churn(struct slots *slots) {
    for (int round = 0; round < 2000; round++) {
        int slot = rand_r(&slots->seed) % SLOTS, how = rand_r(&slots->seed) % 4;
        size_t old = slots->size[slot], size = 1 + rand_r(&slots->seed) % (round ? 2000 : 400000);
        unsigned char *block = slots->block[slot];
        CHECK(!block || (block[0] == slot && block[old - 1] == slot));
        if (how) free(block);
        block = how == 0 ? realloc(block, size) : how == 1 ? calloc(1, size) : how == 2 ? malloc(size) : aligned_alloc(64, size);
        slots->block[slot] = memset(block, slot, size);
        slots->size[slot] = size;
    }
}

static void *work(void *seed) {
    struct slots slots = {.seed = (uintptr_t)seed};
    do {
        churn(&slots);
        usleep(200);
    } while (!ending && seed);
    for (int slot = 0; slot < SLOTS; slot++) free(slots.block[slot]);
    return NULL;
}

// Spins with known values in the registers, the flags and the red zone.
static void registers(void) {
    uint64_t before[48], after[48];
    for (int i = 0; i < 48; i++) before[i] = after[i] = 0x0101010101010101 * (i + 1);
    unsigned char carry;
#ifdef __aarch64__
#define EACH(step) step(x10, 0) step(x11, 1) step(x16, 2) step(x17, 3) step(x19, 4) step(x21, 5) step(x27, 6) step(x30, 7)
#define LOAD(r, n) "ldr " #r ", [%1, 8*" #n "]; ldr q" #n ", [%1, 128+16*" #n "];"
#define SAVE(r, n) "str " #r ", [%2, 8*" #n "]; str q" #n ", [%2, 128+16*" #n "];"
    __asm__ volatile(EACH(LOAD) "mov x9, 0x100000; cmp x9, 0; 1: sub x9, x9, 1; cbnz x9, 1b; cset %w0, cs;" EACH(SAVE)
                     : "=&r"(carry)
                     : "r"(before), "r"(after)
                     : "x9", "x10", "x11", "x16", "x17", "x19", "x21", "x27", "x30", "v0", "v1", "v2", "v3", "v4",
                       "v5", "v6", "v7", "memory", "cc");
#else
#define EACH(step) step(r8, 0) step(r9, 1) step(r10, 2) step(r11, 3) step(r12, 4) step(r13, 5) step(r14, 6) step(r15, 7)
#define LOAD(r, n) "mov 8*" #n "(%1), %%" #r "; mov %%" #r ", -8-16*" #n "(%%rsp); vmovdqu 128+32*" #n "(%1), %%ymm" #n ";"
#define SAVE(r, n) "mov %%" #r ", 8*" #n "(%2); mov -8-16*" #n "(%%rsp), %%rcx; xor %%" #r ", %%rcx; xor %%rcx, 64+8*" #n "(%2); vmovdqu %%ymm" #n ", 128+32*" #n "(%2);"
    if (!__builtin_cpu_supports("avx")) return;
    __asm__ volatile(EACH(LOAD) "mov $3000000, %%ecx; stc; 1: dec %%ecx; jnz 1b; setc %0;" EACH(SAVE) "vzeroupper"
                     : "=&a"(carry)
                     : "S"(before), "D"(after)
                     : "rcx", "r8", "r9", "r10", "r11", "r12", "r13", "r14", "r15", "xmm0", "xmm1", "xmm2", "xmm3",
                       "xmm4", "xmm5", "xmm6", "xmm7", "memory", "cc");
#endif
    CHECK(carry && !memcmp(before, after, sizeof before));
}

static double now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec + time.tv_nsec / 1e9;
}

// No wait may fail or end early. No handler can run here, since their signals are blocked.
static void waits(int bears_interruption) {
    int events = epoll_create1(0);
    struct epoll_event event;
    double start = now();
    while (epoll_wait(events, &event, 1, 5) != 0) CHECK(bears_interruption && errno == EINTR), errno = EXDEV;
    CHECK(poll(NULL, 0, 5) == 0 && usleep(5000) == 0);
    CHECK(now() - start >= 0.015 && close(events) == 0);
}

static void on_alarm(int signal) {
    (void)signal;
    for (volatile int i = 0; i < 100000; i++) {}
}

// A handler that often interrupts malloc.
static void handlers(struct slots *slots) {
    sigset_t alarm;
    sigemptyset(&alarm);
    sigaddset(&alarm, SIGALRM);
    setitimer(ITIMER_REAL, &(struct itimerval){{0, 2000}, {0, 100}}, NULL);
    pthread_sigmask(SIG_UNBLOCK, &alarm, NULL);
    churn(slots);
    pthread_sigmask(SIG_BLOCK, &alarm, NULL);
    setitimer(ITIMER_REAL, &(struct itimerval){0}, NULL);
}

static int linger(struct dl_phdr_info *library, size_t size, void *unused) {
    (void)library, (void)size, (void)unused;
    return usleep(100);
}

static void loader(void) {
    void *library = dlopen("libm.so.6", RTLD_NOW);
    CHECK(library && dl_iterate_phdr(linger, NULL) == 0 && dlclose(library) == 0);
}

static void children(void) {
    pthread_t thread;
    CHECK(pthread_create(&thread, NULL, work, NULL) == 0 && pthread_join(thread, NULL) == 0);
    int status, child = fork();
    if (child == 0) _exit(work(NULL) != NULL);
    CHECK(waitpid(child, &status, 0) == child && status == 0);
}

static void obey(void) {
    void *library = dlopen("./late.so", RTLD_NOW);
    CHECK(library);
    ((void (*)(void))dlsym(library, "allocate_late"))();
    for (int i = 0; i < EARLY; i++) free(early[i]), early[i] = NULL;
    dprintf(1, "obeyed %d\n", ++asked);
}

int main(int count, char **words) {
    prctl(PR_SET_PTRACER, PR_SET_PTRACER_ANY);
    sigset_t blocked, awaited, mask;
    sigemptyset(&awaited);
    sigaddset(&awaited, SIGTERM);
    sigaddset(&awaited, SIGUSR1);
    blocked = awaited;
    sigaddset(&blocked, SIGALRM);
    sigprocmask(SIG_SETMASK, &blocked, NULL);
    signal(SIGALRM, on_alarm);
    for (int i = 0; i < EARLY; i++) early[i] = malloc(5000);

    int workers = atoi(words[1]);
    pthread_t threads[64];
    for (int i = 0; i < workers; i++) pthread_create(&threads[i], NULL, work, (void *)(uintptr_t)(i + 1));
    static struct slots slots;
    dprintf(1, "ready\n");
    for (int round = 0; !ending; round++) {
        const char *activity = words[2 + round % (count - 2)];
        errno = EXDEV;
        if (!strcmp(activity, "registers")) registers(), CHECK(errno == EXDEV);
        if (!strcmp(activity, "waits")) waits(getenv("BEAR_EINTR") != NULL), CHECK(errno == EXDEV);
        if (!strcmp(activity, "malloc")) churn(&slots);
        if (!strcmp(activity, "handlers")) handlers(&slots);
        if (!strcmp(activity, "loader")) loader();
        if (!strcmp(activity, "children")) children();
        pthread_sigmask(SIG_BLOCK, NULL, &mask);
        CHECK(!memcmp(&mask, &blocked, 8));
        int signal = sigtimedwait(&awaited, NULL, strcmp(activity, "idle") ? &(struct timespec){0} : NULL);
        CHECK(signal > 0 || errno == EAGAIN);
        if (signal == SIGUSR1) obey();
        ending = signal == SIGTERM;
    }
    for (int i = 0; i < workers; i++) pthread_join(threads[i], NULL);
    dprintf(1, "unharmed\n");
}

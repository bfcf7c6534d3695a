/* checked(label) allocates a block of a size that nothing else asks for, and prints
   "label size address..." with what backtrace() sees beyond its own frame. */
#include <execinfo.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#define FRAME __attribute__((noinline, noclone))
/* Keeps the call before it from becoming a jump. */
#define STAY() __asm__ volatile("" ::: "memory")
#define REQUIRE(condition) ((condition) ? (void)0 : (fputs("failed: " #condition "\n", stderr), abort()))

/* Enough for a stack to come from the unwinder's memo. */
enum { REPEATS = 30 };

static int checks_so_far;

static FRAME void checked(const char *label) {
    int size = 100001 + 2 * __atomic_fetch_add(&checks_so_far, 1, __ATOMIC_RELAXED);
    void *volatile block = malloc(size);
    free(block);

    void *frames[300];
    int count = backtrace(frames, 300);
    struct sigaction action;
    sigaction(SIGTRAP, NULL, &action);
    char line[5000];
    int length = sprintf(line, "%s %d", label, size);
    for (int i = 1; i < count; i++) {
        /* The trace holds one more than the address that a signal interrupted. */
        int interrupted = frames[i - 1] == (void *)action.sa_restorer;
        length += sprintf(line + length, " %lx", (unsigned long)frames[i] + interrupted);
    }
    puts(line);
}

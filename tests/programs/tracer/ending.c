/* Ends in every way, while another thread sits idle on records that were never drained. */
#include "counted.h"
#include <sys/resource.h>

static pthread_barrier_t barrier;

static void *idle(void *unused) {
    make(), churn(6);
    pthread_barrier_wait(&barrier);
    for (;;) pause();
    return unused;
}

static void work(void) {
    setrlimit(RLIMIT_CORE, &(struct rlimit){0, 0});
    pthread_barrier_init(&barrier, NULL, 2);
    churn(50001);
    start(idle, 0, 0);
    pthread_barrier_wait(&barrier);
    make();
}

static void last_words(void) { churn(3); }

static void by_exit(void) { work(), atexit(last_words), exit(3); }
static void by_underscore_exit(void) { work(), _exit(4); }
static void by_quick_exit(void) { work(), at_quick_exit(last_words), quick_exit(5); }
static void by_abort(void) { work(), abort(); }
static void by_segfault(void) { work(), *(volatile int *)OPAQUE((int *)0) = 1; }
static void by_kill(void) { work(), raise(SIGKILL); }
static void not_yet(void) { work(), dprintf(1, "ready\n"), pause(); }

static void leave_at_once(int signal) { _exit(signal); }

static void by_exit_inside_the_allocator(void) {
    work(), signal(SIGALRM, leave_at_once), ualarm(20000, 0);
    for (;;) mallinfo2();
}

static void busy(void) {
    start(churn_in_thread, INTPTR_MAX, 0);
    churn(1000), dprintf(1, "ready\n");
    for (;;) churn(1000), usleep(100);
}

SCENARIOS(SCENARIO(by_exit), SCENARIO(by_underscore_exit), SCENARIO(by_quick_exit), SCENARIO(by_abort),
          SCENARIO(by_segfault), SCENARIO(by_kill), SCENARIO(not_yet), SCENARIO(busy),
          SCENARIO(by_exit_inside_the_allocator))

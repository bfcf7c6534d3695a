#include "counted.h"
#include <dirent.h>
#include <limits.h>
#include <sched.h>
#include <sys/time.h>

static pthread_key_t key;
static pthread_barrier_t barrier;

static void destroy(void *round) {
    churn(3);
    pthread_setspecific(key, (char *)round + 1);
}

static void *set_key(void *allocates) {
    churn((long)allocates);
    return pthread_setspecific(key, (void *)1), NULL;
}

static void tls_destructors(void) {
    pthread_key_create(&key, destroy);
    for (int i = 0; i < 200; i++) pthread_join(start(set_key, i % 2, 0), NULL);
}

static void *use_most_of_the_stack(void *times) {
    volatile char used[6000];
    used[0] = used[sizeof used - 1] = 0;
    return churn_in_thread(times), (void *)(long)used[0];
}

static void smallest_stacks(void) {
    /* The loader's first call of a function can need more stack than the tracer does. */
    churn(1);
    pthread_t threads[4];
    for (int i = 0; i < 4; i++) threads[i] = start(use_most_of_the_stack, 60000, PTHREAD_STACK_MIN);
    for (int i = 0; i < 4; i++) pthread_join(threads[i], NULL);
}

static void many_short(void) {
    for (int i = 0; i < 10000; i++) pthread_join(start(churn_in_thread, 2, 0), NULL);
    if (arguments[2]) raise(SIGKILL);
}

static void *meet(void *unused) {
    void *block = make();
    pthread_barrier_wait(&barrier);
    free(block), churn(200);
    return unused;
}

static void many_at_once(void) {
    static pthread_t threads[1000];
    pthread_barrier_init(&barrier, NULL, 1000);
    for (int i = 0; i < 1000; i++) threads[i] = start(meet, 0, 128 << 10);
    for (int i = 0; i < 1000; i++) pthread_join(threads[i], NULL);
}

static void *slots[64];

static void swap(uint64_t random, int times) {
    for (int i = 0; i < times; i++) {
        advance(&random);
        void *block = __atomic_exchange_n(&slots[random >> 58], make(), __ATOMIC_ACQ_REL);
        size_t size = 1100 + (random >> 30) % 4000;
        if (random >> 20 & 1) block = realloc(realloc(block, size), size * 2);
        free(__atomic_exchange_n(&slots[random >> 40 & 63], block, __ATOMIC_ACQ_REL));
    }
}

static void *swap_blocks(void *seed) { return swap((uint64_t)seed + 1, 150000), NULL; }

static void sharing_one_arena(void) {
    mallopt(M_ARENA_MAX, 1);
    pthread_t threads[4];
    for (int i = 0; i < 4; i++) threads[i] = start(swap_blocks, i, 0);
    for (int i = 0; i < 4; i++) pthread_join(threads[i], NULL);
}

static void *outlive_main(void *main_thread) {
    pthread_join((pthread_t)main_thread, NULL);
    return churn_in_thread((void *)50000);
}

static void main_leaves_first(void) {
    start(outlive_main, (long)pthread_self(), 0);
    churn(10);
    pthread_exit(NULL);
}

static volatile int finished;

static void *swap_now_and_then(void *unused) {
    for (int round = 0; round < 12; round++) usleep(40000), swap(round, 200);
    finished = 1;
    return unused;
}

static void waking_beside_a_busy_thread(void) {
    mallopt(M_ARENA_MAX, 1);
    pthread_t sleeper = start(swap_now_and_then, 0, 0);
    for (int round = 0; !finished; round++) swap(round, 100);
    pthread_join(sleeper, NULL);
    for (int round = 0; round < 20; round++) usleep(30000), swap(round, 100);
}

static void *allocate_while_cancelled(void *unused) {
    pthread_cancel(pthread_self());
    churn(100000);
    finished = 1;
    pthread_testcancel();
    return unused;
}

static void cancellation(void) {
    void *result;
    pthread_join(start(allocate_while_cancelled, 0, 0), &result);
    CHECK(result == PTHREAD_CANCELED && finished);
}

static volatile int signals;
static void allocate_in_handler(int unused) { (void)unused, churn(1), signals++; }

/* Each size has its own list in glibc's thread cache, so the two never disturb each other. */
static void signal_handler(void) {
    churn(1);
    free(OPAQUE(malloc(40)));
    signal(SIGALRM, allocate_in_handler);
    setitimer(ITIMER_REAL, &(struct itimerval){{0, 100}, {0, 100}}, NULL);
    while (signals < 2000) free(OPAQUE(malloc(40)));
    signal(SIGALRM, SIG_IGN);
}

#ifdef __x86_64__
enum { TRAP_FLAG = 0x100 };
void *__libc_realloc(void *block, size_t size);
static void *taken;

/* Runs after each instruction, and allocates right when glibc's realloc has returned. */
static void allocate_after_realloc(int signal, siginfo_t *info, void *context) {
    static greg_t return_address;
    greg_t *registers = ((ucontext_t *)context)->uc_mcontext.gregs;
    if (registers[REG_RIP] == (greg_t)__libc_realloc) return_address = *(greg_t *)registers[REG_RSP];
    if (registers[REG_RIP] == return_address) taken = make(), registers[REG_EFL] &= ~TRAP_FLAG;
    (void)signal, (void)info;
}

static void signal_inside_realloc(void) {
    void *block = make(), *neighbour = make();
    uintptr_t address = OPAQUE((uintptr_t)block);
    sigaction(SIGTRAP, &(struct sigaction){.sa_sigaction = allocate_after_realloc, .sa_flags = SA_SIGINFO}, NULL);
    __asm__ volatile("pushfq; orq %0, (%%rsp); popfq" : : "i"(TRAP_FLAG) : "memory");
    block = OPAQUE(realloc(block, 5000));
    CHECK((uintptr_t)taken == address);
    free(taken), free(block), free(neighbour);
}
#else
static void signal_inside_realloc(void) { CHECK(!"this processor lets a program step through itself"); }
#endif

static void allocating_during_exit(void) {
    for (int i = 0; i < 3; i++) start(churn_in_thread, LONG_MAX, 0);
    while (__atomic_load_n(counter, __ATOMIC_RELAXED) < 100000) sched_yield();
}

static void nothing_added(void) {
    churn(100000);
    int threads = -2;
    DIR *tasks = opendir("/proc/self/task");
    while (readdir(tasks)) threads++;
    closedir(tasks);
    CHECK(threads == 1 && wait(NULL) == -1 && errno == ECHILD);
    sigset_t set;
    sigprocmask(SIG_SETMASK, NULL, &set);
    for (int signal = 1; signal < 32; signal++) {
        struct sigaction action;
        sigaction(signal, NULL, &action);
        CHECK((action.sa_handler == SIG_DFL || action.sa_handler == SIG_IGN) && !sigismember(&set, signal));
    }
    /* It fails in any process that has a second thread. */
    printf("unshare %d\n", unshare(CLONE_THREAD));
}

static void waiting_for_a_signal(void) {
    sigset_t set;
    int signal;
    sigemptyset(&set), sigaddset(&set, SIGUSR1), sigprocmask(SIG_BLOCK, &set, NULL);
    kill(getpid(), SIGUSR1);
    churn(100000);
    CHECK(sigwait(&set, &signal) == 0 && signal == SIGUSR1);
}

SCENARIOS(SCENARIO(tls_destructors), SCENARIO(smallest_stacks), SCENARIO(many_short), SCENARIO(many_at_once),
          SCENARIO(sharing_one_arena), SCENARIO(main_leaves_first), SCENARIO(cancellation), SCENARIO(signal_handler),
          SCENARIO(allocating_during_exit), SCENARIO(nothing_added), SCENARIO(waiting_for_a_signal),
          SCENARIO(waking_beside_a_busy_thread), SCENARIO(signal_inside_realloc))

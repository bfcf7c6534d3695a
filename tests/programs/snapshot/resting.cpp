// Fragments its heap in every way that a snapshot has to read, and then waits for signals:
// SIGUSR1 trims, SIGUSR2 grows, SIGHUP overwrites a header, and SIGTERM starts a busy thread.
// After each, it writes what glibc and the kernel say to facts.json.
#include <fcntl.h>
#include <malloc.h>
#include <pthread.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <unistd.h>

namespace shop {
struct Session {
    virtual ~Session() = default;
    char secret[48] = "swordfish-swordfish-swordfish";
};
struct Order {
    virtual ~Order() = default;
    long lines[20] = {};
};
} // namespace shop

enum { SESSIONS = 4000, SMALL = 3000, ORDERS = 5000 };
static void *volatile kept;
static void *volatile victim;
static pthread_barrier_t ready;

static void *filled(size_t size) {
    void *block = memset(malloc(size), 'x', size);
    kept = block;
    return block;
}

// Leaves sessions between holes, and small blocks in this thread's cache and in fastbins.
static void fragment(size_t hole) {
    void *holes[SESSIONS], *small[SMALL];
    for (int i = 0; i < SESSIONS; i++) {
        holes[i] = filled(hole);
        kept = new shop::Session;
        if (i == SESSIONS / 2) victim = kept;
    }
    for (int i = 0; i < SMALL; i++) small[i] = filled(i % 2 ? 100 : 200);
    kept = filled(3000);
    for (void *block : holes) free(block);
    for (void *block : small) free(block);
}

static void *rest(void *hole) {
    fragment((size_t)hole);
    pthread_barrier_wait(&ready);
    for (;;) pause();
}

static void *churn(void *) {
    static void *slots[4096];
    for (unsigned seed = 1;;) {
        void **slot = &slots[rand_r(&seed) % 4096];
        free(*slot);
        *slot = malloc(rand_r(&seed) % 3000);
    }
}

static void report(const char *step) {
    char text[4096] = "";
    int file = open("/proc/self/smaps_rollup", O_RDONLY);
    if (read(file, text, sizeof text - 1) < 0) abort();
    close(file);
    long anonymous = 1024 * atol(strstr(text, "Anonymous:") + 10);
    struct mallinfo2 info = mallinfo2();
    int len = snprintf(text, sizeof text,
                       "{\"pid\": %d, \"heap\": %zu, \"in_use\": %zu, \"mapped\": %zu, \"anonymous\": %ld}",
                       getpid(), info.arena + info.hblkhd, info.uordblks + info.hblkhd, info.hblks, anonymous);
    file = open("facts.json", O_WRONLY | O_CREAT | O_TRUNC, 0644);
    if (write(file, text, len) != len || close(file) || write(1, step, strlen(step)) < 0) abort();
}

int main() {
    prctl(PR_SET_PTRACER, PR_SET_PTRACER_ANY);
    sigset_t signals;
    sigemptyset(&signals);
    for (int signal = SIGHUP; signal <= SIGTERM; signal++)
        if (signal == SIGHUP || signal == SIGUSR1 || signal == SIGUSR2 || signal == SIGTERM)
            sigaddset(&signals, signal);
    sigprocmask(SIG_BLOCK, &signals, nullptr);

    // The second thread's arena needs two heaps.
    pthread_t thread;
    pthread_barrier_init(&ready, nullptr, 2);
    for (size_t hole = 2000; hole <= 20000; hole *= 10) {
        pthread_create(&thread, nullptr, rest, (void *)hole);
        pthread_barrier_wait(&ready);
    }
    // Mapped blocks: filled, untouched, below a mapping of the program's own, and aligned.
    filled(40 << 20);
    kept = malloc(256 << 20);
    memset(mmap(nullptr, 8 << 20, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0), 2, 1 << 20);
    kept = aligned_alloc(64, 33 << 20);
    kept = aligned_alloc(1 << 20, 34 << 20);
    fragment(9000);
    report("ready\n");

    for (;;) {
        switch (sigwaitinfo(&signals, nullptr)) {
        case SIGUSR1:
            malloc_trim(0);
            report("trimmed\n");
            break;
        case SIGUSR2:
            for (int i = 0; i < ORDERS; i++) kept = new shop::Order;
            report("grown\n");
            break;
        case SIGHUP:
            memset((char *)victim - 16, 'A', 16);
            if (write(1, "corrupt\n", 8) < 0) abort();
            break;
        case SIGTERM:
            pthread_create(&thread, nullptr, churn, nullptr);
            report("busy\n");
            break;
        default: // A stop must not show as EINTR.
            abort();
        }
    }
}

/* Puts memory into known states, and prints the truth about it as "name value" lines.
   The first argument names the scenario. The second says how it ends: exit, _exit, exec or wait. */
#define _GNU_SOURCE
#include <fcntl.h>
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <malloc.h>
#include <pthread.h>
#include <semaphore.h>
#include <stddef.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

enum { PAGE = 4096, MIB = 1 << 20, THREADS = 6 };

static char zero_filled[4 * MIB];
static sem_t ready;
static void *volatile kept;

static void say(const char *name, size_t value) {
    char line[100];
    int length = snprintf(line, sizeof line, "%s %zu\n", name, value);
    if (write(1, line, length) != length) abort();
}

static size_t kernel_bytes(const char *path, const char *label) {
    char text[4096] = "";
    int file = open(path, O_RDONLY);
    if (read(file, text, sizeof text - 1) <= 0) abort();
    close(file);
    return 1024 * atol(strstr(text, label) + strlen(label));
}

static char *map(size_t length, int flags, int file) {
    return mmap(NULL, length, PROT_READ | PROT_WRITE, flags, file, 0);
}

/* Of 3,000 pages, every third is written and every third only read. */
static void pages(void) {
    volatile char *start = map(3000 * PAGE, MAP_PRIVATE | MAP_ANONYMOUS, -1);
    madvise((void *)start, 3000 * PAGE, MADV_NOHUGEPAGE);
    for (int page = 0; page < 3000; page += 3) start[page * PAGE] = 1 + start[(page + 1) * PAGE];
    say("mapping", (size_t)start);
    kept = memset(zero_filled, 1, sizeof zero_filled);
    say("data", (size_t)zero_filled + sizeof zero_filled - 1);
    say("heap", (size_t)(kept = malloc(100)));
}

static void forbid_ioctl(void) {
    struct sock_filter rules[] = {
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, nr)),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_ioctl, 0, 1),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_KILL_PROCESS),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW),
    };
    struct sock_fprog filter = {4, rules};
    prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0);
    if (prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &filter) != 0) abort();
}

__attribute__((noinline)) static void shared(void) {
    int file = memfd_create("frames", 0);
    if (ftruncate(file, 8 * MIB) != 0) abort();
    say("memfd", (size_t)memset(map(8 * MIB, MAP_SHARED, file), 1, 5 * MIB));
    say("anonymous", (size_t)memset(map(4 * MIB, MAP_SHARED | MAP_ANONYMOUS, -1), 1, 2 * MIB));
    kept = mmap(NULL, PAGE, PROT_READ, MAP_SHARED, open("/proc/self/exe", O_RDONLY), 0);
}

/* It never calls malloc. Odd ones end, and are never joined. */
static void *use_stack(void *number) {
    char deep[200 << 10];
    kept = memset(deep, 1, sizeof deep);
    say("stack", (size_t)deep);
    sem_post(&ready);
    while ((size_t)number % 2 == 0) pause();
    return NULL;
}

/* Leaves 5 chunks of 512 bytes in its cache, and 6 MiB free at its arena's top. */
static void *use_arena(void *unused) {
    void *volatile blocks[105];
    for (int i = 0; i < 105; i++) blocks[i] = memset(malloc(i < 5 ? 504 : 60 << 10), 1, 504);
    for (int i = 0; i < 5; i++) say("cached", (size_t)blocks[i]);
    say("top", (size_t)blocks[50]);
    for (int i = 0; i < 105; i++) free(blocks[i]);
    sem_post(&ready);
    while (!unused) pause();
    return NULL;
}

static void threads(void *(*work)(void *), int passes_number) {
    pthread_t thread;
    sem_init(&ready, 0, 0);
    for (size_t number = 0; number < THREADS; number++) {
        pthread_create(&thread, NULL, work, (void *)(number * passes_number));
        sem_wait(&ready);
    }
}

/* Waits until every other thread has ended, which joining it would not leave to be seen. */
static void stacks(void) {
    threads(use_stack, 1);
    struct stat tasks;
    while (!stat("/proc/self/task", &tasks) && tasks.st_nlink > 2 + 1 + THREADS / 2) usleep(1000);
}

static void caches(void) {
    static void *volatile small[300];
    mallopt(M_TRIM_THRESHOLD, 32 * MIB);
    threads(use_arena, 0);
    for (int i = 0; i < 300; i++) small[i] = malloc(40);
    for (int i = 0; i < 300; i += 2) say("small", (size_t)small[i]), free(small[i]);
    say("live", (size_t)small[1]);
}

static void huge(void) {
    size_t mapped = (size_t)map(66 * MIB, MAP_PRIVATE | MAP_ANONYMOUS, -1);
    char *start = (char *)((mapped + 2 * MIB - 1) & -2 * MIB);
    madvise(start, 64 * MIB, MADV_HUGEPAGE);
    for (int i = 0; i < 32; i++) memset(start + i * 2 * MIB, 1, MIB / 2);
    say("huge", kernel_bytes("/proc/self/smaps_rollup", "AnonHugePages:"));
}

/* The child writes to 10 of the 40 MiB that it inherits, and to 20 MiB of its own. */
static void copying(void) {
    char *inherited = memset(map(40 * MIB, MAP_PRIVATE | MAP_ANONYMOUS, -1), 1, 40 * MIB);
    if (fork() != 0) _exit(wait(NULL) < 0);
    kept = memset(inherited, 2, 10 * MIB);
    kept = memset(malloc(20 * MIB), 2, 20 * MIB);
    say("inherited", (size_t)inherited);
    say("proportional", kernel_bytes("/proc/self/smaps_rollup", "Pss:"));
}

/* Its last call comes before most of its memory. */
static void late(void) {
    kept = malloc(64 * MIB);
    usleep(300000);
    memset(kept, 1, 64 * MIB);
}

/* Only its first call after a rest can show the memory, which it then frees. */
static void shut_down(void) {
    late();
    void *large = kept;
    usleep(300000);
    kept = malloc(1);
    free(large);
}

static void locked_out(void) {
    if (setuid(65534) != 0) abort();
    pages();
    if (fork() == 0) _exit(0);
    wait(NULL);
}

int main(int count, char **arguments) {
    const char *scenario = arguments[1], *ending = arguments[count - 1];
    if (!strcmp(scenario, "filtered")) forbid_ioctl(), pages();
    if (!strcmp(scenario, "pages")) pages();
    if (!strcmp(scenario, "shared")) shared();
    if (!strcmp(scenario, "stacks")) stacks();
    if (!strcmp(scenario, "caches")) caches();
    if (!strcmp(scenario, "huge")) huge();
    if (!strcmp(scenario, "copying")) copying();
    if (!strcmp(scenario, "late")) late();
    if (!strcmp(scenario, "shutdown")) shut_down();
    if (!strcmp(scenario, "locked_out")) locked_out();
    say("pid", getpid());
    say("rss_anonymous", kernel_bytes("/proc/self/status", "RssAnon:"));
    say("rss", kernel_bytes("/proc/self/status", "VmRSS:"));
    say("done", 0);
    if (!strcmp(ending, "_exit")) _exit(0);
    if (!strcmp(ending, "exec"))
        execl("/bin/sh", "sh", "-c", "test $1$2$3$4 = abcd", "-", "a", "b", "c", "d", NULL);
    while (!strcmp(ending, "wait")) pause();
    return 0;
}

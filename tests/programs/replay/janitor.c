/* A malloc library over glibc's whose own thread appends the time and the number of
   requests to times.log every 10 seconds. It waits in another way each time. */
#define _GNU_SOURCE
#include <fcntl.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>
#include <unistd.h>

void *__libc_malloc(size_t);

static int requests;

void *malloc(size_t size) {
    requests++;
    return __libc_malloc(size);
}

static void wait_10_seconds(int way) {
    static pthread_cond_t never = PTHREAD_COND_INITIALIZER;
    static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
    struct timespec length = {10, 0}, deadline;
    clock_gettime(CLOCK_REALTIME, &deadline);
    deadline.tv_sec += 10;
    pthread_mutex_lock(&mutex);
    if (way == 0) sleep(10);
    if (way == 1) usleep(10000000);
    if (way == 2) nanosleep(&length, NULL);
    if (way == 3) clock_nanosleep(CLOCK_REALTIME, TIMER_ABSTIME, &deadline, NULL);
    if (way == 4) pthread_cond_timedwait(&never, &mutex, &deadline);
    pthread_mutex_unlock(&mutex);
}

static void *sweep(void *unused) {
    int log = open("times.log", O_WRONLY | O_CREAT | O_APPEND, 0600), at_start = requests;
    time_t start = time(NULL);
    for (int round = 0;; round++) {
        wait_10_seconds(round % 5);
        char line[40];
        int length = sprintf(line, "%ld %d\n", time(NULL) - start, requests - at_start);
        if (write(log, line, length) < 0) return unused;
    }
}

__attribute__((constructor)) static void start(void) {
    pthread_t thread;
    pthread_create(&thread, NULL, sweep, NULL);
}

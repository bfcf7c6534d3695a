/* What a program may do that a thread of the trimming library must not break. argv[1] chooses. */
#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <pthread.h>
#include <sched.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

static long status(const char *key) {
    char text[4096] = {0};
    int file = open("/proc/self/status", O_RDONLY);
    if (read(file, text, sizeof text - 1) <= 0) exit(2);
    close(file);
    return atol(strstr(text, key) + strlen(key));
}

/* Frees 40 MiB under one live block, and then only waits. Succeeds if the pages go back. */
static int goes_quiet(int patience_ms) {
    static char *volatile blocks[4001];
    for (int i = 0; i <= 4000; i++) blocks[i] = memset(malloc(10000), 1, 10000);
    for (int i = 0; i < 4000; i++) free(blocks[i]);
    for (; patience_ms > 0 && status("RssAnon:") > 8192; patience_ms -= 10) usleep(10000);
    return patience_ms <= 0;
}

/* The signal would kill the process if another thread took it. */
static int waits_for_a_signal(void) {
    sigset_t set;
    sigemptyset(&set);
    sigaddset(&set, SIGTERM);
    sigprocmask(SIG_BLOCK, &set, NULL);
    kill(getpid(), SIGTERM);
    usleep(100000);
    return sigwaitinfo(&set, NULL) != SIGTERM;
}

static void *outlive_main(void *unused) {
    usleep(300000);
    puts("finished");
    return unused;
}

int main(int argc, char **argv) {
    const char *mode = argc > 1 ? argv[1] : "";
    int patience_ms = argc > 2 ? atoi(argv[2]) : 60000;
    if (!strcmp(mode, "signal")) return waits_for_a_signal();
    if (!strcmp(mode, "threads")) return printf("%ld\n", status("Threads:")) < 0;
    if (!strcmp(mode, "exec")) execl(argv[0], argv[0], (char *)NULL);
    if (!strcmp(mode, "fork") && fork()) {
        int ending;
        return wait(&ending) < 0 || ending;
    }
    if (!strcmp(mode, "main-ends")) {
        pthread_t thread;
        pthread_create(&thread, NULL, outlive_main, NULL);
        pthread_exit(NULL);
    }
    /* CLONE_THREAD needs no privilege, and like CLONE_NEWUSER is refused if there is another thread. */
    for (int i = 0; !strcmp(mode, "alone") && i < 200; i++) {
        if (unshare(CLONE_THREAD) && errno == EINVAL) return 3;
        if (setgid(getgid())) return 4;
    }
    return goes_quiet(patience_ms);
}

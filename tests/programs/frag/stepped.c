/* Prints "started". After a SIGUSR1, two threads leave pinned memory and it prints "done".
   It exits after another. */
#include <pthread.h>
#include <signal.h>

#include "../../cases/case.h"

enum { FIELDS = 100000 };

SITE void *parse_field(void) { return filled(realloc(filled(malloc(100), 100), 200), 200); }
SITE void *keep_session(void) { return filled(malloc(16), 16); }

static void *work(void *unused) {
    void **fields = calloc(FIELDS, sizeof *fields);
    for (int i = 0; i < FIELDS; i++) {
        fields[i] = parse_field();
        if (i % 16 == 0) keep_session();
        if (i % 2000 == 0) usleep(3000);
    }
    for (int i = 0; i < FIELDS; i++) free(fields[i]);
    free(fields);
    return unused;
}

static void wait_after(const char *words, const sigset_t *signals) {
    int signal;
    dprintf(1, "%s\n", words);
    sigwait(signals, &signal);
}

int main(void) {
    sigset_t signals;
    sigemptyset(&signals);
    sigaddset(&signals, SIGUSR1);
    sigprocmask(SIG_BLOCK, &signals, NULL);
    parse_field();
    wait_after("started", &signals);
    pthread_t other;
    pthread_create(&other, NULL, work, NULL);
    work(NULL);
    pthread_join(other, NULL);
    wait_after("done", &signals);
}

// Makes no call but one malloc for each SIGUSR1: of 1,001 bytes, then 1,002, and so on.
// SIGUSR2 ends it. With an argument, a forked child does all that.
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/wait.h>
#include <unistd.h>

void *volatile last;

int main(int count, char **arguments) {
    (void)arguments;
    sigset_t signals;
    sigemptyset(&signals);
    sigaddset(&signals, SIGUSR1);
    sigaddset(&signals, SIGUSR2);
    sigprocmask(SIG_BLOCK, &signals, 0);
    setvbuf(stdout, 0, _IONBF, 0);
    last = malloc(1000);
    if (count > 1 && fork() > 0) return wait(0) < 0;
    for (size_t size = 1001;; size++) {
        printf("before %zu\n", size);
        if (sigwaitinfo(&signals, 0) == SIGUSR2) return 0;
        last = malloc(size);
    }
}

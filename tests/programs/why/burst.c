/* Frees 60 MiB under one live block, waits for SIGINT or SIGTERM, and ends in order. */
#include <signal.h>

#include "../../cases/report.h"

static char *volatile blocks[6001];
static volatile sig_atomic_t stopped;

static void stop(int signal) { stopped = signal; }

int main(void) {
    signal(SIGINT, stop);
    signal(SIGTERM, stop);
    for (int i = 0; i <= 6000; i++) blocks[i] = memset(malloc(10000), 1, 10000);
    for (int i = 0; i < 6000; i++) free(blocks[i]);
    report("ready");
    while (!stopped) usleep(10000);
    report("stopping");
}

/* Shared by the service cases: each prints its own resident memory, without allocating.
   IDLE=13 makes it wait that many seconds first, as a service would. */
#include <fcntl.h>
#include <malloc.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#define SITE __attribute__((noinline, noclone))

static inline double status_mib(const char *status, const char *key) {
    return atol(strstr(status, key) + strlen(key)) / 1024.0;
}

static inline void report(const char *when) {
    char status[4096] = "", line[200];
    if (getenv("IDLE")) sleep(atoi(getenv("IDLE")));
    int fd = open("/proc/self/status", O_RDONLY);
    if (read(fd, status, sizeof status - 1) <= 0) exit(1);
    close(fd);
    int length = snprintf(line, sizeof line, "%s: RssAnon %.1f MiB, RssShmem %.1f MiB, VmHWM %.1f MiB\n",
                          when, status_mib(status, "RssAnon:"), status_mib(status, "RssShmem:"),
                          status_mib(status, "VmHWM:"));
    if (write(1, line, length) < 0) exit(1);
}

static inline int has_argument(int argc, char **argv, const char *word) {
    for (int i = 1; i < argc; i++) {
        if (strcmp(argv[i], word) == 0) return 1;
    }
    return 0;
}

/* One short-lived block a millisecond. */
static inline void light_traffic(int requests, size_t size) {
    for (int i = 0; i < requests; i++) {
        void *volatile request = malloc(size);
        free(request);
        usleep(1000);
    }
}

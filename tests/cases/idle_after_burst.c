/* A burst of 200 MiB of request bodies is freed. The process then idles for as many seconds as its
   first argument says, with light traffic if there is a second. For jemalloc and tcmalloc. */
#include "report.h"

enum { BODIES = 2000, ROUTES = 300 };
char *volatile bodies[BODIES], *volatile routes[ROUTES];

int main(int argc, char **argv) {
    for (int i = 0; i < ROUTES; i++) routes[i] = memset(malloc(10000), 1, 10000);
    for (int i = 0; i < BODIES; i++) {
        size_t size = 60000 + i * 7919 % 90000;
        bodies[i] = memset(malloc(size), 1, size);
    }
    for (int i = 0; i < BODIES; i++) free(bodies[i]);
    for (int ms = 0; ms < 1000 * (argc > 1 ? atoi(argv[1]) : 1); ms += 10) {
        for (int i = 0; argc > 2 && i < 20; i++) {
            void *volatile request = malloc(40000);
            free(request);
        }
        usleep(10000);
    }
    report("idle");
}

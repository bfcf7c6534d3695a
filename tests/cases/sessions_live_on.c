/* Small sessions survive among larger fields, and the server goes on with light traffic for 15 s,
   or for as many as its argument says. On glibc the sessions pin every page. jemalloc keeps the two
   sizes apart, and purges in time. */
#include "report.h"

enum { FIELDS = 400000, PARTS = 50 };
static char *fields[FIELDS];
static void *volatile last;

SITE static void start_session(void) { last = memset(malloc(16), 1, 16); }

int main(int argc, char **argv) {
    for (int i = 0; i < FIELDS; i++) {
        fields[i] = memset(malloc(200), 1, 200);
        if (i % 16 == 0) start_session();
    }
    for (int i = 0; i < FIELDS; i++) free(fields[i]);
    for (int tick = 0; tick < 100 * (argc > 1 ? atoi(argv[1]) : 15); tick++) {
        void *request[PARTS];
        for (int i = 0; i < PARTS; i++) last = request[i] = memset(malloc(100 + i * 700), 1, 100);
        for (int i = 0; i < PARTS; i++) free(request[i]);
        usleep(10000);
    }
    report("later");
}

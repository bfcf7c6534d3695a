/* Sessions survive among the fields of a burst, and have their size, so that no allocator keeps
   them apart. "pooled" takes them from a pool of their own. */
#include "../../cases/report.h"

enum { FIELDS = 200000, SESSION = 200 };
static char *volatile fields[FIELDS], *volatile last;
static char pool[FIELDS / 16][SESSION];

SITE static void start_session(void) { last = memset(malloc(SESSION), 1, SESSION); }

int main(int argc, char **argv) {
    for (int i = 0; i < FIELDS; i++) {
        fields[i] = memset(malloc(200), 1, 200);
        if (i % 16) continue;
        if (has_argument(argc, argv, "pooled")) last = memset(pool[i / 16], 1, SESSION);
        else start_session();
    }
    for (int i = 0; i < FIELDS; i++) free(fields[i]);
    report("ready");
}

/* Each connection uses the first 4 KiB of a 100 KiB buffer. Half of the buffers lie on pages that
   freed strings have left resident, and the others on new ones. */
#include "../../cases/report.h"

static char *volatile strings[100000], *volatile buffers[1000], *volatile late;

int main(void) {
    for (int i = 0; i < 100000; i++) strings[i] = memset(malloc(500), 1, 500);
    late = malloc(500);
    for (int i = 0; i < 100000; i++) free(strings[i]);
    for (int i = 0; i < 1000; i++) buffers[i] = memset(malloc(100 << 10), 1, 4096);
    light_traffic(300, 100);
    report("connected");
}

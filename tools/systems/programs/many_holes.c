/* Leaves 1.5 million free chunks in random order, so that one call of mallinfo2 is very slow,
   and then goes on allocating. A tracer that samples the heap size too often stalls it. */
#include <stdlib.h>

enum { HOLES = 1500000, PAIRS = 1000000, SIZE = 150 };
static void *blocks[2 * HOLES];
static int order[HOLES];

int main(void) {
    for (int i = 0; i < 2 * HOLES; i++) blocks[i] = malloc(SIZE);
    for (int i = 0; i < HOLES; i++) {
        int other = rand() % (i + 1);
        order[i] = order[other];
        order[other] = i;
    }
    for (int i = 0; i < HOLES; i++) free(blocks[2 * order[i]]);
    for (int i = 0; i < PAIRS; i++) {
        void *volatile block = malloc(SIZE);
        free(block);
    }
}

/* A seeded mix of sizes, lifetimes, reallocs and alignments. */
#include <stdlib.h>

enum { SLOTS = 500 };
void *volatile slots[SLOTS];

int main(void) {
    for (int i = 0; i < 20000; i++) {
        int slot = rand() % SLOTS, choice = rand() % 10;
        size_t size = 1 + rand() % (rand() % 20 ? 200 : 20000);
        if (choice < 2) {
            slots[slot] = realloc(slots[slot], size);
            continue;
        }
        free(slots[slot]);
        slots[slot] = choice == 2 ? aligned_alloc(64, size) : malloc(size);
    }
    return 0;
}

/* Allocates through wrappers that no list has, and through a constructor that is none. */
#include <stdlib.h>
#include <string.h>

#define APART __attribute__((noinline, noipa))
void *volatile kept;

APART void *my_malloc(size_t size) { return memset(malloc(size), 1, 1); }
APART void *text_new(size_t size) { return memset(my_malloc(size + 1), 2, 1); }
APART void *make_order(void) { return memset(my_malloc(100000), 3, 1); }

APART void load_names(void) { kept = text_new(10); }
APART void load_streets(void) { kept = text_new(20); }
APART void load_towns(void) { kept = text_new(30); }
APART void buy(void) { kept = make_order(); }
APART void sell(void) { kept = make_order(); }

int main(void) {
    load_names(), load_streets(), load_towns();
    buy(), buy(), buy(), sell();
    return 0;
}

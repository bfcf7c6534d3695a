/* Asks for 64 MiB and uses one byte of it. */
#include <stdlib.h>

int main(void) {
    volatile char *block = malloc(64 << 20);
    return *block = 0;
}

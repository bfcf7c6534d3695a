/* Touches two blocks a known number of times. calloc's and realloc's own writes must not count. */
#include <stdlib.h>

int main(void) {
    volatile int *numbers = calloc(100, sizeof *numbers);
    volatile char *text = malloc(50);
    for (int i = 0; i < 100; i++) numbers[i] = i;
    for (int i = 0; i < 7; i++) text[49] = (char)numbers[i];
    numbers = realloc((void *)numbers, 4000);
    int last = numbers[99];
    free((void *)text), free((void *)numbers);
    return last;
}

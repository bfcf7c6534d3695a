/* Another preloaded library, whose clock stands still and allocates. */
#include <stdlib.h>
#include <time.h>

int clock_gettime(clockid_t clock, struct timespec *time) {
    void *volatile block = malloc(10);
    free(block);
    *time = (struct timespec){clock, 0};
    return 0;
}

/* A child that frees the blocks it inherited, and fills their space with larger ones. */
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

enum { BLOCKS = 20000 };
void *volatile blocks[BLOCKS];

int main(void) {
    for (int i = 0; i < BLOCKS; i++) blocks[i] = memset(malloc(1000), 1, 1000);
    if (fork()) return wait(NULL) < 0;
    /* The last block stays, so that the heap cannot shrink. */
    for (int i = 0; i < BLOCKS - 1; i++) free(blocks[i]);
    for (int i = 0; i < BLOCKS / 2; i++) blocks[i] = memset(malloc(2000), 1, 2000);
    return 0;
}

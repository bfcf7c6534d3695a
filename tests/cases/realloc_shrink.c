/* Each read allocates 256 KiB, gets 100 bytes and shrinks the block, so every message keeps a
   mapping and a page of its own. "fixed" reads into 4 KiB, and "trim" calls malloc_trim. */
#include "report.h"

enum { MESSAGES = 40000 };
char *volatile messages[MESSAGES];

SITE char *receive(size_t room) {
    char *message = memset(malloc(room), 1, 100);
    __asm__ volatile("" : : "r"(message) : "memory");
    message = realloc(message, 100);
    __asm__ volatile("" : : "r"(message) : "memory");
    return message;
}

int main(int argc, char **argv) {
    size_t room = has_argument(argc, argv, "fixed") ? 4096 : 256 << 10;
    for (int i = 0; i < MESSAGES; i++) messages[i] = receive(room);
    if (has_argument(argc, argv, "trim")) malloc_trim(0);
    usleep(300000);
    report("held");
}

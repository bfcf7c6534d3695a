/* 150 MiB of strings are freed, but one late block holds up the top of the heap. "trim" calls
   malloc_trim, and "reserve" also holds 256 MiB that are never touched. */
#include "report.h"

enum { STRINGS = 300000 };
char *volatile strings[STRINGS], *volatile late, *volatile reserve;

SITE void note_result(void) {
    late = malloc(200);
    late[0] = 1;
}

int main(int argc, char **argv) {
    if (has_argument(argc, argv, "reserve")) reserve = calloc(256, 1 << 20);
    for (int i = 0; i < STRINGS; i++) strings[i] = memset(malloc(500), 1, 500);
    note_result();
    for (int i = 0; i < STRINGS; i++) free(strings[i]);
    if (has_argument(argc, argv, "trim")) malloc_trim(0);
    light_traffic(600, 16000);
    report("idle");
}

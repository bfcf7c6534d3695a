// Function, file and marker names that a page could take for markup.
#include "../../../preload/include/tracemalloc.h"
#include <cstdlib>

static void *volatile kept;

struct Log {};
__attribute__((noinline)) Log &operator<<(Log &log, int size) {
    kept = malloc(size);
    return log;
}

__attribute__((noinline)) void closer() __asm__("\"</script><img>\"");
void closer() { kept = malloc(70000); }

__attribute__((noinline)) void commenter();

int main() {
    Log log;
    log << 50000;
    tracemalloc_mark("<b>{{cells}}</b>");
    closer();
    commenter();
}

#line 1 "<!--<script>.cpp"
void commenter() { kept = malloc(30000); }

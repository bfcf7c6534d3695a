/* A different function leads under each key, with amounts that are easy to work out.
   An argument multiplies the bytes of hold_much by that many percent. */
#include <locale.h>
#include <pthread.h>
#include <time.h>

#include "../../cases/case.h"

static void *blocks[20000];

SITE void *hold_much(size_t size) { return filled(malloc(size), size); }
SITE void *round_up(void) { return filled(malloc(1), 1); }
SITE void *use_briefly(void) { return filled(malloc(5000), 5000); }
SITE void *leak(void) { return filled(malloc(700), 700); }
SITE void *leak_directly(void) { return filled(leak(), 1); }
SITE void *leak_on_purpose(void) { return filled(leak(), 2); }
SITE void *in_thread(void *unused) { return filled(malloc(333), 333), unused; }

int main(int argc, char **argv) {
    size_t percent = argc > 1 ? atoi(argv[1]) : 100;
    for (int i = 0; i < 3000; i++) free(use_briefly());
    for (int i = 0; i < 3; i++) leak_directly();
    for (int i = 0; i < 2; i++) leak_on_purpose();
    for (int i = 0; i < 100; i++) blocks[i] = hold_much(400 * percent);
    for (int i = 100; i < 20000; i++) blocks[i] = round_up();
    for (int i = 0; i < 20000; i++) free(blocks[i]);

    pthread_t thread;
    pthread_create(&thread, NULL, in_thread, NULL);
    pthread_join(thread, NULL);
    setlocale(LC_ALL, "C.UTF-8");
    tzset();
    puts("done");
}

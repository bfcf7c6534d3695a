/* Prints how many bytes of a thread's stack malloc uses when it meets new call stacks. */
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>

enum { PAINT = 0xa5 };
static unsigned char stack[1 << 17] __attribute__((aligned(4096)));
static unsigned char *deepest_own;
static void *volatile block;

static __attribute__((noinline)) void descend(int depth) {
    deepest_own = __builtin_frame_address(0);
    block = malloc(24);
    if (depth > 0) descend(depth - 1);
    __asm__ volatile("" ::: "memory");
}

static void *work(void *used) {
    /* glibc sets up the thread's arena before the measurement. */
    block = malloc(24);
    unsigned char *end = (unsigned char *)__builtin_frame_address(0) - 256;
    for (volatile unsigned char *at = stack; at < end; at++) *at = PAINT;
    descend(40);
    unsigned char *touched = stack;
    while (*touched == PAINT) touched++;
    *(long *)used = deepest_own - touched;
    return NULL;
}

int main(void) {
    pthread_attr_t attributes;
    pthread_t thread;
    long used;
    pthread_attr_init(&attributes);
    pthread_attr_setstack(&attributes, stack, sizeof stack);
    if (pthread_create(&thread, &attributes, work, &used) != 0) return 1;
    pthread_join(thread, NULL);
    printf("%ld\n", used);
    return 0;
}

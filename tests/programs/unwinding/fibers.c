/* Fibers that take turns, on stacks that are unmapped and replaced by others of another size. */
#include <sys/mman.h>
#include <ucontext.h>

#include "checked.h"

enum { FIBERS = 3, TURNS = 4 };
static ucontext_t scheduler, fibers[FIBERS];

static FRAME void work(int fiber, int depth) {
    volatile char buffer[1500];
    buffer[0] = 0;
    checked("fiber");
    swapcontext(&fibers[fiber], &scheduler);
    if (depth > 1) work(fiber, depth - 1);
    (void)buffer[0];
}

static void start(int fiber) {
    work(fiber, TURNS);
    STAY();
}

static FRAME void create(int fiber, size_t bytes) {
    void *stack = mmap(NULL, bytes, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    REQUIRE(stack != MAP_FAILED);
    getcontext(&fibers[fiber]);
    fibers[fiber].uc_stack = (stack_t){.ss_sp = stack, .ss_size = bytes};
    fibers[fiber].uc_link = &scheduler;
    makecontext(&fibers[fiber], (void (*)(void))start, 1, fiber);
}

int main(void) {
    checked("scheduler");
    for (int round = 0; round < REPEATS; round++) {
        size_t bytes = (12 + round % 3) * 4096;
        for (int i = 0; i < FIBERS; i++) create(i, bytes);
        for (int turn = 0; turn < (TURNS + 1) * FIBERS; turn++) {
            swapcontext(&scheduler, &fibers[turn % FIBERS]);
            checked("scheduler");
        }
        for (int i = 0; i < FIBERS; i++) munmap(fibers[i].uc_stack.ss_sp, bytes);
    }
    return 0;
}

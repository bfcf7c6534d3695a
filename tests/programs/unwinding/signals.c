/* Allocates in a signal handler after every single instruction: in prologues, epilogues, the PLT
   and the vDSO. Then again with the handler on a stack of its own. */
#include <alloca.h>
#include <time.h>

#include "checked.h"

enum { TRAP_FLAG = 0x100 };
static volatile int some_bytes = 40;
static const char *label;

static void on_trap(int signal) {
    (void)signal;
    checked(label);
    STAY();
}

static FRAME void flip_trap_flag(void) {
    __asm__ volatile("pushfq; .cfi_adjust_cfa_offset 8; xorq %0, (%%rsp); popfq; .cfi_adjust_cfa_offset -8"
                     :: "i"(TRAP_FLAG) : "cc", "memory");
}

static FRAME void calls_out(void) {
    struct timespec resolution;
    clock_getres(CLOCK_MONOTONIC, &resolution);
    STAY();
}

static FRAME void with_alloca(void) {
    *(volatile char *)alloca(some_bytes) = 0;
    calls_out();
    STAY();
}

static FRAME void step_through(const char *name, int flags) {
    label = name;
    sigaction(SIGTRAP, &(struct sigaction){.sa_handler = on_trap, .sa_flags = flags}, NULL);
    for (int i = 0; i < 2; i++) {
        flip_trap_flag();
        with_alloca();
        flip_trap_flag();
    }
    STAY();
}

int main(void) {
    static char stack[1 << 17];
    /* Lets the loader do its lazy work outside the handler. */
    checked("main");
    with_alloca();

    step_through("same-stack", 0);
    REQUIRE(sigaltstack(&(stack_t){.ss_sp = stack, .ss_size = sizeof stack}, NULL) == 0);
    step_through("signal-stack", SA_ONSTACK);
    return 0;
}

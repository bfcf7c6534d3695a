/* Stacks that must end as cut, because of what lies next to them or to their code. */
#include <pthread.h>
#include <sys/mman.h>
#include <ucontext.h>

#include "checked.h"

enum { STACK = 256 << 10 };
static void *volatile block;
static size_t size;

static FRAME void allocate(void) { block = malloc(size); }
static FRAME void allocate_and_exit(void) { allocate(), exit(0); }

void call_with_frame_pointer(void (*function)(void), void *false_pointer);
void call_without_tables(void (*function)(void));
__asm__(".text\n"
        "call_with_frame_pointer: .cfi_startproc\n"
        "push %rbp; .cfi_def_cfa %rbp, 16; .cfi_offset %rbp, -16\n"
        "mov %rsi, %rbp; call *%rdi; pop %rbp; ret; .cfi_endproc\n"
        "call_without_tables: push %rax; call *%rdi\n"
        "function_with_tables: .cfi_startproc; ret; .cfi_endproc");

/* The fiber's stack lies right below the thread's, with no guard between them. */
static void *point_into_unmapped_fiber(void *fiber_stack) {
    ucontext_t fiber, thread;
    allocate();
    getcontext(&fiber);
    fiber.uc_stack = (stack_t){.ss_sp = fiber_stack, .ss_size = STACK};
    fiber.uc_link = &thread;
    makecontext(&fiber, allocate, 0);
    swapcontext(&thread, &fiber);
    munmap(fiber_stack, STACK);
    size = 4001;
    call_with_frame_pointer(allocate, (char *)fiber_stack + STACK - 64);
    return NULL;
}

int main(void) {
    char *stacks = mmap(NULL, 2 * STACK, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    pthread_attr_t attributes;
    pthread_t thread;
    REQUIRE(stacks != MAP_FAILED && !pthread_attr_init(&attributes));
    REQUIRE(!pthread_attr_setstack(&attributes, stacks + STACK, STACK));
    REQUIRE(!pthread_create(&thread, &attributes, point_into_unmapped_fiber, stacks));
    pthread_join(thread, NULL);
    size = 4002;
    call_without_tables(allocate_and_exit);
    checked("never reached");
}

/* Allocates below generated code, which has the very return address that a library has both
   before and after it. */
#include <stdint.h>
#include <string.h>
#include <sys/mman.h>

#include "plugins.h"

static char *return_address;

static FRAME void note_caller(const char *label) {
    (void)label;
    return_address = __builtin_return_address(0);
}

int main(int argc, char **argv) {
    REQUIRE(argc == 2);
    checked("main");
    use_plugin(argv[1], checked, 1);
    use_plugin(argv[1], note_caller, 1);

#ifdef __aarch64__
    /* stp x29, x30, [sp, -16]!; mov x2, x0; mov x0, x1; blr x2; ldp x29, x30, [sp], 16; ret */
    const uint32_t code[] = {0xa9bf7bfd, 0xaa0003e2, 0xaa0103e0, 0xd63f0040, 0xa8c17bfd, 0xd65f03c0};
    char *start = return_address - 16;
#else
    /* push rax; xchg rdi, rsi; call rsi; pop rax; ret */
    const char code[] = "\x50\x48\x87\xf7\xff\xd6\x58\xc3";
    char *start = return_address - 6;
#endif
    char *page = (char *)((uintptr_t)start & -4096);
    int flags = MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED_NOREPLACE;
    REQUIRE(mmap(page, 8192, PROT_READ | PROT_WRITE | PROT_EXEC, flags, -1, 0) == page);
    memcpy(start, code, sizeof code);
    __builtin___clear_cache(start, start + sizeof code);
    for (int i = 0; i < REPEATS; i++) ((CallBack *)start)(checked, "generated");
    munmap(page, 8192);

    use_plugin(argv[1], checked, REPEATS);
    return 0;
}

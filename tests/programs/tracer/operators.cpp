// Every form of new and delete, and the ways in which new fails.
#include "counted.h"
#include <new>

static void every_form() {
    const std::align_val_t wide{128};
    operator delete(counted(operator new(TELLTALE)));
    operator delete[](counted(operator new[](TELLTALE)));
    operator delete(counted(operator new(TELLTALE)), std::size_t{TELLTALE});
    operator delete[](counted(operator new[](TELLTALE, std::nothrow)), std::nothrow);
    operator delete(counted(operator new(TELLTALE, std::nothrow)), std::nothrow);
    // libstdc++ rounds an aligned size up, so these are not counted.
    void *block = OPAQUE(operator new(1280, wide));
    CHECK((uintptr_t)block % 128 == 0);
    operator delete(block, wide);
    operator delete[](OPAQUE(operator new[](1280, wide, std::nothrow)), 1280, wide);
}

static int handled;

static void failing() {
    const std::size_t huge = OPAQUE(SIZE_MAX / 4);
    churn(1);
    CHECK(OPAQUE(operator new(huge, std::nothrow)) == nullptr);
    std::set_new_handler([] {
        if (++handled == 3) throw std::bad_alloc();
    });
    try {
        OPAQUE(operator new(huge));
    } catch (const std::bad_alloc &) {
        printf("caught after %d\n", handled);
    }
}

SCENARIOS(SCENARIO(every_form), SCENARIO(failing))

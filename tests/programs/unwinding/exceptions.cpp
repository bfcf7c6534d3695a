// Allocates while exceptions unwind the stack, in several threads.
#include <stdexcept>
#include <thread>

#include "checked.h"

struct Guard {
    ~Guard() { checked("destructor"); }
};

static FRAME void descend(int depth) {
    Guard guard;
    if (depth == 0) throw std::runtime_error("a message too long to be stored inline");
    descend(depth - 1);
}

static void throw_and_catch() {
    for (int i = 0; i < REPEATS; i++) {
        try {
            descend(i % 7);
        } catch (const std::exception &) {
            checked("handler");
        }
    }
}

int main() {
    std::thread other(throw_and_catch);
    throw_and_catch();
    other.join();
}

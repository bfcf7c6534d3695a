// Unwinds out of operator new by an exception, and out of malloc under exiting_malloc.c.
#include <cstdint>
#include <cstdio>
#include <new>
#include <pthread.h>

struct Witness {
    ~Witness() { puts("destroyed"); }
};

static void *ask(void *size) {
    Witness witness;
    return operator new(reinterpret_cast<size_t>(size));
}

int main() {
    try {
        printf("got %p\n", ask(reinterpret_cast<void *>(SIZE_MAX / 4)));
    } catch (const std::bad_alloc &) {
        puts("caught");
    }

    pthread_t thread;
    void *block;
    pthread_create(&thread, nullptr, ask, reinterpret_cast<void *>(4321));
    pthread_join(thread, &block);
    puts(block ? "returned" : "exited");
}

// Replaces operator new, and says how often its own was used.
#include <cstdlib>
#include <new>

static int news;
void *operator new(std::size_t size) { return news++, std::malloc(size); }
void operator delete(void *block) noexcept { std::free(block); }
void operator delete(void *block, std::size_t) noexcept { std::free(block); }

extern "C" int count_own_news() {
    int *volatile number = new int;
    delete number;
    return news;
}

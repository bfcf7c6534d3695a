// Allocates only through operator new and the standard containers, and frees nothing.
#include <map>
#include <memory>
#include <string>
#include <vector>

namespace shop {
template <typename T> struct Shelf {
    std::vector<T> items;
    void stock(T item) { items.push_back(item); }
};

struct Catalog {
    std::map<int, std::string> names;
    void add(int id) { names[id] = std::string(100, 'x'); }
};
} // namespace shop

namespace {
__attribute__((noinline)) std::shared_ptr<long> share(long value) {
    return std::make_shared<long>(value);
}
} // namespace

void *volatile kept;

int main() {
    auto shelf = new shop::Shelf<int>;
    auto catalog = new shop::Catalog;
    for (int i = 0; i < 1000; i++) shelf->stock(i), catalog->add(i);
    kept = shelf, kept = catalog, kept = new auto(share(1));
}

// A server whose cache has no eviction: every request adds an entry. "fixed" bounds it, "teardown"
// frees it at exit, and "burst" adds a load at start-up of which a few blocks survive.
#include <string>
#include <unordered_map>
#include <vector>

#include "report.h"

static auto *cache = new std::unordered_map<int, std::string>;
static std::vector<char *> settings;

SITE void remember(int key) { (*cache)[key] = std::string(3000 + key % 2000, 'g'); }

SITE void load_settings() {
    std::vector<char *> text;
    for (int i = 0; i < 20000; i++) {
        text.push_back((char *)memset(malloc(1000), 1, 1000));
        if (i % 4 == 0) settings.push_back(strdup("a setting"));
    }
    for (char *line : text) free(line);
}

int main(int argc, char **argv) {
    bool fixed = has_argument(argc, argv, "fixed");
    if (has_argument(argc, argv, "burst")) load_settings();
    for (int i = 1; i <= 60000; i++) {
        std::vector<char> scratch(8000 + i % 500, 1);
        remember(i);
        if (fixed) cache->erase(i - 500);
        if (i % 100 == 0) usleep(3000);
        if (i % 20000 == 0) report("serving");
    }
    if (has_argument(argc, argv, "teardown")) delete cache;
}

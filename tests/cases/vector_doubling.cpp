// A vector grows just past a power of two, so its last copy doubles the peak. "fixed" reserves.
#include <vector>

#include "report.h"

int main(int argc, char **argv) {
    const long count = 17000000;
    auto &rows = *new std::vector<long>;
    if (has_argument(argc, argv, "fixed")) rows.reserve(count);
    for (long i = 0; i < count; i++) rows.push_back(i);
    usleep(300000);
    report("loaded");
    return rows[5] != 5;
}

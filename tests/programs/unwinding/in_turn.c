/* Loads the libraries named by its arguments one after another, and so at one address. */
#include "plugins.h"

int main(int argc, char **argv) {
    checked("main");
    for (int i = 1; i < argc; i++) use_plugin(argv[i], checked, REPEATS);
    return 0;
}

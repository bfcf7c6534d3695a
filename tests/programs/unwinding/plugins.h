/* Loads the libraries built from plugin.c, which the program finds through $ORIGIN. */
#include <dlfcn.h>

#include "checked.h"

typedef void CallBack(void (*)(const char *), const char *);

static FRAME void use_plugin(const char *name, void (*function)(const char *), int times) {
    void *library = dlopen(name, RTLD_NOW);
    REQUIRE(library);
    CallBack *call_back = (CallBack *)dlsym(library, "call_back");
    for (int i = 0; i < times; i++) call_back(function, name);
    dlclose(library);
}

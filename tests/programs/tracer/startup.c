/* Allocations at awkward moments of start-up. Linked against library.c. */
#include "counted.h"
#include <dlfcn.h>

void *library_block(void);

static void before_libc_is_ready(int argc, char **argv, char **env) {
    if (argc > 1 && !strcmp(argv[1], "preinit") && env) churn(3);
}
__attribute__((section(".preinit_array"), used)) static void (*preinit_entry)(int, char **, char **) = before_libc_is_ready;

static void preinit(void) { churn(1); }

static void constructors(void) {
    free(library_block());
    CHECK(dlerror() == NULL);
}

static void failing_dlsym(void) {
    for (int i = 0; i < 100; i++) CHECK(!dlsym(RTLD_DEFAULT, "no_such_symbol") && strstr(dlerror(), "no_such_symbol"));
    churn(5);
}

static void at_exit(void) { churn(1); }

static void atexit_and_setenv(void) {
    for (int i = 0; i < 200; i++) {
        char name[16];
        snprintf(name, sizeof name, "NAME%d", i);
        CHECK(atexit(at_exit) == 0 && setenv(name, "value", 1) == 0);
    }
    puts(getenv("NAME199"));
}

enum { LIBRARIES = 40 };
static pthread_barrier_t loaded;
static int (*touch[LIBRARIES])(void);

static void *touch_thread_locals(void *unused) {
    churn(1);
    pthread_barrier_wait(&loaded);
    for (int i = 0; i < LIBRARIES; i++) CHECK(touch[i]() == 1), churn(1);
    return unused;
}

/* The loader grows each thread's table of thread-local blocks with realloc. */
static void many_libraries(void) {
    pthread_barrier_init(&loaded, NULL, 2);
    pthread_t thread = start(touch_thread_locals, 0, 0);
    for (int i = 0; i < LIBRARIES; i++) {
        char name[32];
        snprintf(name, sizeof name, "./copy%d.so", i);
        void *library = dlopen(name, RTLD_NOW);
        CHECK(library);
        touch[i] = (int (*)(void))dlsym(library, "touch_thread_local");
        CHECK(touch[i]() == 1);
    }
    pthread_barrier_wait(&loaded);
    pthread_join(thread, NULL);
}

/* A C++ library in a C program must get its own operator new, not ours. */
static void plugin_with_operator_new(void) {
    void *library = dlopen("./plugin.so", RTLD_NOW);
    CHECK(library);
    printf("%d\n", ((int (*)(void))dlsym(library, "count_own_news"))());
    churn(1);
}

SCENARIOS(SCENARIO(preinit), SCENARIO(constructors), SCENARIO(failing_dlsym), SCENARIO(atexit_and_setenv),
          SCENARIO(many_libraries), SCENARIO(plugin_with_operator_new))

/* One thread for each library named by its arguments loads and unloads it. Meanwhile the main
   thread allocates while holding the loader's lock, and forks. */
#define _GNU_SOURCE
#include <link.h>
#include <pthread.h>
#include <string.h>
#include <sys/wait.h>

#include "plugins.h"

enum { ROUNDS = 200, FORKS = 10 };

static void *load_and_unload(void *name) {
    for (int i = 0; i < ROUNDS; i++) use_plugin(name, checked, 2);
    return NULL;
}

static int visit(struct dl_phdr_info *module, size_t size, void *unused) {
    (void)module, (void)size, (void)unused;
    checked("under-lock");
    return 1;
}

static FRAME void allocate_in_child(void) {
    pid_t child = fork();
    if (child == 0) _exit(strndup("from a stack that is new to this process", 9) == NULL);
    int status;
    REQUIRE(waitpid(child, &status, 0) == child && status == 0);
}

int main(int argc, char **argv) {
    checked("main");
    pthread_t threads[argc];
    for (int i = 1; i < argc; i++) REQUIRE(!pthread_create(&threads[i], NULL, load_and_unload, argv[i]));
    for (int i = 0; i < ROUNDS; i++) {
        dl_iterate_phdr(visit, NULL);
        if (i % (ROUNDS / FORKS) == 0) allocate_in_child();
    }
    for (int i = 1; i < argc; i++) pthread_join(threads[i], NULL);
    return 0;
}

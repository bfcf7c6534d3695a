/* The program behind the traces in the numbered folders, one for each version of the format.
   It uses most kinds of record and note, forks a child, and then is killed. */
#include <malloc.h>
#include <pthread.h>
#include <signal.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <unistd.h>
#include <tracemalloc.h>

static void *volatile kept[200];

static void *work(void *unused) {
    for (int i = 0; i < 200; i++) kept[i] = malloc(100 + i);
    for (int i = 0; i < 200; i += 2) free(kept[i]);
    return unused;
}

int main(void) {
    pthread_t thread;
    pthread_create(&thread, NULL, work, NULL);
    pthread_join(thread, NULL);
    kept[0] = realloc(kept[1], 300000);
    kept[2] = memalign(256, 5000);
    kept[4] = mmap(NULL, 1 << 20, PROT_READ, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    malloc_trim(0);
    tracemalloc_mark("ready");
    if (fork() == 0) return free(kept[0]), 0;
    wait(NULL);
    kept[6] = calloc(7, 11);
    return raise(SIGKILL);
}

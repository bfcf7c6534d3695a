/* A server in miniature that holds far more memory than it uses. Each request parses a message
   into fields and one in four starts a session, whose record lands among the fields. When the
   batch is done and the fields are freed, the records keep their pages from being released.

   With the argument "fixed", the records come from a pool of their own. With a number, it goes on
   to serve light traffic for that many seconds. */
#include <malloc.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "../preload/include/tracemalloc.h"

enum { REQUESTS = 100000, FIELDS = 4, POOL = 4096 };

struct session {
    struct session *next;
    long user;
};

static char *fields[REQUESTS][FIELDS];
static struct session *sessions;

static char *parse_field(int request) { return memset(malloc(200), 'a' + request % 26, 200); }

static struct session *start_session(void) { return malloc(sizeof(struct session)); }

static struct session *start_pooled_session(void) {
    static struct session *pool;
    static int left;
    if (left == 0) pool = calloc(left = POOL, sizeof *pool);
    return &pool[--left];
}

int main(int argc, char **argv) {
    int fixed = argc > 1 && !strcmp(argv[1], "fixed");
    for (int request = 0; request < REQUESTS; request++) {
        for (int i = 0; i < FIELDS; i++) fields[request][i] = parse_field(request);
        if (request % 4) continue;
        struct session *session = fixed ? start_pooled_session() : start_session();
        *session = (struct session){sessions, request};
        sessions = session;
    }
    for (int request = 0; request < REQUESTS; request++)
        for (int i = 0; i < FIELDS; i++) free(fields[request][i]);
    malloc_trim(0);
    tracemalloc_mark("batch-done");
    int seconds = argc > 1 ? atoi(argv[argc - 1]) : 0;
    for (int tick = 0; tick < 100 * seconds; tick++) {
        char *volatile parts[50];
        for (int i = 0; i < 50; i++) parts[i] = memset(malloc(100 + i * 700), 1, 100);
        for (int i = 0; i < 50; i++) free(parts[i]);
        usleep(10000);
    }
    printf("the last session is user %ld's\n", sessions->user);
    return 0;
}

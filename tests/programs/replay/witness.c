/* A malloc library over glibc's that appends every call to calls.log, with its thread's number.
   Built with -DFAULT=STATEMENT, it runs that statement at a request for 4242 bytes. */
#define _GNU_SOURCE
#include <fcntl.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#ifndef FAULT
#define FAULT
#endif

void *__libc_malloc(size_t), *__libc_calloc(size_t, size_t), *__libc_realloc(void *, size_t);
void *__libc_memalign(size_t, size_t), __libc_free(void *);

static int log_file = -1, threads;
static __thread __attribute__((tls_model("initial-exec"))) int thread;
static pthread_key_t at_exit;

static void note(const char *call, size_t first, size_t second);
static void note_exit(void *unused) { note("exit", 0, 0), (void)unused; }

static void note(const char *call, size_t first, size_t second) {
    if (log_file < 0) {
        log_file = open("calls.log", O_WRONLY | O_CREAT | O_APPEND, 0600);
        pthread_key_create(&at_exit, note_exit);
    }
    if (!thread) thread = ++threads, pthread_setspecific(at_exit, &thread);
    char line[80];
    if (write(log_file, line, sprintf(line, "%d %s %zu %zu\n", thread, call, first, second)) < 0)
        abort();
}

void *malloc(size_t size) {
    if (size == 4242) { FAULT; }
    return note("malloc", size, 0), __libc_malloc(size);
}
void *calloc(size_t count, size_t size) {
    return note("calloc", count * size, 0), __libc_calloc(count, size);
}
void *realloc(void *block, size_t size) {
    return note("realloc", size, 0), __libc_realloc(block, size);
}
int posix_memalign(void **block, size_t alignment, size_t size) {
    return note("aligned", size, alignment), !(*block = __libc_memalign(alignment, size));
}
void free(void *block) {
    if (block) note("free", 0, 0), __libc_free(block);
}
int malloc_trim(size_t padding) { return note("trim", padding, 0), 0; }
int mallopt(int parameter, int value) { return note("mallopt", -parameter, value), 1; }

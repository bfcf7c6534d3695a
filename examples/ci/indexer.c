/* Four threads each index a batch of documents, then drop their index. They share nothing and
   never wait for each other, so the peak differs from run to run.
   -DENTRY_SIZE=240 makes the 20% regression. */
#include <pthread.h>
#include <stdlib.h>
#include <string.h>

#ifndef ENTRY_SIZE
#define ENTRY_SIZE 200
#endif
enum { THREADS = 4, DOCUMENTS = 20000 };

struct entry {
    struct entry *next;
    char text[ENTRY_SIZE - sizeof(struct entry *)];
};

static char *read_document(int number) {
    char *text = calloc(1, 16 + number % 16);
    if (!text) abort();
    memset(text, 'a' + number % 26, 15);
    return text;
}

static struct entry *add_entry(struct entry *index, const char *text) {
    struct entry *entry = malloc(sizeof *entry);
    if (!entry) abort();
    entry->next = index;
    strcpy(entry->text, text);
    return entry;
}

static void *index_batch(void *unused) {
    struct entry *index = NULL;
    for (int number = 0; number < DOCUMENTS; number++) {
        char *text = read_document(number);
        index = add_entry(index, text);
        free(text);
    }
    while (index) {
        struct entry *next = index->next;
        free(index);
        index = next;
    }
    return unused;
}

int main(void) {
    pthread_t threads[THREADS];
    for (int i = 0; i < THREADS; i++)
        if (pthread_create(&threads[i], NULL, index_batch, NULL)) return 1;
    for (int i = 0; i < THREADS; i++) pthread_join(threads[i], NULL);
}

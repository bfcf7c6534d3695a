#include "../../../preload/include/tracemalloc.h"
#include "counted.h"
#include <sys/stat.h>

static void lowest_descriptors(void) {
    churn(50000);
    for (int i = 0; i < 20; i++) printf("%d ", open("/dev/null", O_RDONLY));
}

static void closing_everything(void) {
    churn(50000), closefrom(3), churn(50000);
    lowest_descriptors();
}

static void replacing_descriptors(void) {
    churn(1000);
    int own = open("own.txt", O_RDWR | O_CREAT | O_TRUNC, 0600);
    for (int fd = 900; fd < 1024; fd++) dup2(own, fd);
    churn(100000);
    struct stat stat;
    CHECK(fstat(own, &stat) == 0 && stat.st_size == 0);
    for (int fd = 900; fd < 1024; fd++) CHECK(close(fd) == 0);
}

static void changing_directory(void) { CHECK(chdir("/") == 0), closing_everything(); }

static void dropping_privileges(void) {
    churn(1000), closefrom(3);
    CHECK(getuid() != 0 || (setgid(65534) == 0 && setuid(65534) == 0));
    pthread_join(start(churn_in_thread, 100000, 0), NULL);
}

/* Sizes that do not repeat make a large trace. */
static void noisy(void) {
    uint64_t random = 1;
    for (int i = 0; i < 400000; i++) free(OPAQUE(malloc(1000 + (advance(&random) >> 50))));
    puts("done");
}

static void noisy_with_own_stderr(void) {
    CHECK(dup2(open("own.txt", O_RDWR | O_CREAT | O_TRUNC, 0600), 2) == 2);
    noisy();
}

static void own_mappings(void) {
    char *pages = mmap(NULL, 40 << 20, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    CHECK(munmap(pages + (30 << 20), 10 << 20) == 0);
    pages = mremap(pages, 30 << 20, 50 << 20, MREMAP_MAYMOVE);
    memset(pages, 1, 50 << 20);
    CHECK(mmap(NULL, 1 << 30, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0) != MAP_FAILED);
    CHECK(mmap(NULL, 4096, PROT_READ, MAP_PRIVATE, -1, 0) == MAP_FAILED && errno == EBADF);
    churn(1);
}

static void markers(void) {
    void *before = make();
    tracemalloc_mark("loaded");
    tracemalloc_pause();
    void *hidden = OPAQUE(malloc(TELLTALE));
    free(before);
    tracemalloc_resume();
    free(hidden), make();
    tracemalloc_mark("loaded");
}

SCENARIOS(SCENARIO(lowest_descriptors), SCENARIO(closing_everything), SCENARIO(replacing_descriptors),
          SCENARIO(changing_directory), SCENARIO(dropping_privileges), SCENARIO(noisy),
          SCENARIO(noisy_with_own_stderr), SCENARIO(own_mappings), SCENARIO(markers))

/* Each frame maps 2 MiB of shared memory and never unmaps it. "fixed" does. */
#define _GNU_SOURCE
#include <sys/mman.h>

#include "report.h"

enum { FRAME = 2 << 20 };

int main(int argc, char **argv) {
    for (int frame = 1; frame <= 150; frame++) {
        void *volatile widget = malloc(500);
        int fd = memfd_create("frame", 0);
        if (ftruncate(fd, FRAME)) return 1;
        char *pixels = mmap(NULL, FRAME, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
        close(fd);
        memset(pixels, frame, FRAME);
        if (has_argument(argc, argv, "fixed")) munmap(pixels, FRAME);
        free(widget);
        usleep(5000);
        if (frame % 75 == 0) report("drawing");
    }
}

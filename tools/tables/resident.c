/* Preloaded into a program, writes its /proc/self/status to resident.txt as it exits. */
#include <fcntl.h>
#include <unistd.h>

__attribute__((destructor)) static void write_status(void) {
    static char text[4096];
    ssize_t length = read(open("/proc/self/status", O_RDONLY), text, sizeof text);
    if (length <= 0 || write(creat("resident.txt", 0644), text, length) != length) _exit(1);
}

/* Exports what the tracer looks for in a Python, with a version that it cannot know. */
#include <stdlib.h>

char PyCode_Type[512];
void *volatile kept;

const char *Py_GetVersion(void) { return "3.99.0 (main)"; }

int main(void) {
    kept = malloc(100);
}

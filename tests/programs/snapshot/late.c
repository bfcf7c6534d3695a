// A library that is loaded while the tracer is attached.
#include <stdlib.h>

static void *volatile kept;

__attribute__((constructor)) static void construct(void) { kept = malloc(11111); }

void allocate_late(void) { kept = malloc(22222); }

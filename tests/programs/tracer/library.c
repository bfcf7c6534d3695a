/* Allocates before the tracer's constructor and after its destructor. */
#include "counted.h"

static void *kept, *until_the_end;
static __thread char local[5000];

__attribute__((constructor)) static void set_up(void) { kept = make(), until_the_end = make(); }
__attribute__((destructor)) static void tear_down(void) { free(until_the_end), churn(2); }

void *library_block(void) { return kept; }
int touch_thread_local(void) { return ++local[0]; }

/* Markers and pausing for programs run under tracemalloc. There is nothing to link:
   without the tracer, these functions do nothing.
   SPDX-License-Identifier: MIT OR Apache-2.0 */
#ifndef TRACEMALLOC_H
#define TRACEMALLOC_H

#if defined(__x86_64__) && defined(__linux__) && defined(__GNUC__) && !defined(__ILP32__)
/* Through the GOT, so that the loader can fill it in even for a program built without -fPIE. */
#define TRACEMALLOC_FIND_(name, function) \
    __asm__(".weak " name "\n\tmovq " name "@GOTPCREL(%%rip), %0" : "=r"(function))
#elif defined(__aarch64__) && defined(__linux__) && defined(__GNUC__) && !defined(__ILP32__)
#define TRACEMALLOC_FIND_(name, function) \
    __asm__(".weak " name "\n\tadrp %0, :got:" name "\n\tldr %0, [%0, :got_lo12:" name "]" : "=r"(function))
#else
#define TRACEMALLOC_FIND_(name, function) ((function) = 0)
#endif

/* Names this moment, for `analyze sites --at NAME`. The first 256 bytes count.
   It samples RSS, which takes some microseconds. */
static __inline__ void tracemalloc_mark(const char *name) {
    void (*mark)(const char *);
    TRACEMALLOC_FIND_("tracemalloc_api_mark", mark);
    if (mark) mark(name);
}

static __inline__ void tracemalloc_set_paused_(int paused) {
    void (*set)(int);
    TRACEMALLOC_FIND_("tracemalloc_api_pause", set);
    if (set) set(paused);
}

/* Until the next resume, no thread's new blocks are recorded. Frees still are, so that
   blocks from before the pause do not look leaked. Pauses do not nest. */
static __inline__ void tracemalloc_pause(void) { tracemalloc_set_paused_(1); }
static __inline__ void tracemalloc_resume(void) { tracemalloc_set_paused_(0); }

#endif

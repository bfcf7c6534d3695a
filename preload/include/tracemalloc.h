/* Markers, pausing and pools for programs run under tracemalloc. There is nothing to link:
   without the tracer, these functions do nothing.
   SPDX-License-Identifier: MIT OR Apache-2.0 */
#ifndef TRACEMALLOC_H
#define TRACEMALLOC_H

#include <stddef.h>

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

#ifdef __GNUC__
#define TRACEMALLOC_KEEP_FRAME_() __asm__ __volatile__("")
#else
#define TRACEMALLOC_KEEP_FRAME_() ((void)0)
#endif

/* A pool is an allocator of the program's own, which takes regions of memory from malloc or mmap
   and hands out blocks from them. Report what is gained after it is gained, and what is given up
   before it is given up. Any thread may report. */
typedef unsigned tracemalloc_pool;

/* It can give back only whole regions, so one live block pins all of its region. */
#define TRACEMALLOC_POOL_WHOLE_REGIONS 1u
/* It reports no regions. Its memory is each mapping in which it puts a block. */
#define TRACEMALLOC_POOL_OWN_MAPPINGS 2u
/* It calls tracemalloc_pool_free for every block. This makes the trace faster to read. */
#define TRACEMALLOC_POOL_SINGLE_FREES 4u

/* The same name gives the same pool, with the flags of the first call, so all instances of an
   allocator can share one. The first 64 bytes count, and there can be 63 names. The result is 0
   if pools are not being recorded, and the other functions then do nothing. */
static __inline__ tracemalloc_pool tracemalloc_pool_named(const char *name, unsigned flags) {
    tracemalloc_pool (*named)(const char *, unsigned);
    TRACEMALLOC_FIND_("tracemalloc_api_pool_named", named);
    return named ? named(name, flags) : 0;
}

/* The pool has taken this memory. */
static __inline__ void tracemalloc_pool_add_region(tracemalloc_pool pool, const void *start, size_t size) {
    void (*report)(tracemalloc_pool, const void *, size_t);
    TRACEMALLOC_FIND_("tracemalloc_api_pool_add_region", report);
    if (report) report(pool, start, size);
}

/* The pool is about to give back this memory: a region, a part of one, or several. Any blocks
   there are freed. */
static __inline__ void tracemalloc_pool_remove_region(tracemalloc_pool pool, const void *start, size_t size) {
    void (*report)(tracemalloc_pool, const void *, size_t);
    TRACEMALLOC_FIND_("tracemalloc_api_pool_remove_region", report);
    if (report) report(pool, start, size);
}

/* The pool has handed out `size` bytes at `block`, and uses up `taken` bytes from there on for
   them. Call it in the pool's allocating function: that function's caller is the block's site. */
static __inline__ void tracemalloc_pool_alloc(tracemalloc_pool pool, const void *block, size_t size,
                                              size_t taken) {
    void (*report)(tracemalloc_pool, const void *, size_t, size_t);
    TRACEMALLOC_FIND_("tracemalloc_api_pool_alloc", report);
    if (report) report(pool, block, size, taken);
    /* Keeps it from being a tail call, which would hide the pool's function. */
    TRACEMALLOC_KEEP_FRAME_();
}

/* The pool is about to take this block back. */
static __inline__ void tracemalloc_pool_free(tracemalloc_pool pool, const void *block) {
    void (*report)(tracemalloc_pool, const void *);
    TRACEMALLOC_FIND_("tracemalloc_api_pool_free", report);
    if (report) report(pool, block);
}

/* The pool is about to take back every block that starts in this range, and keeps the memory.
   NULL and SIZE_MAX stand for all of its blocks. */
static __inline__ void tracemalloc_pool_free_all(tracemalloc_pool pool, const void *start, size_t size) {
    void (*report)(tracemalloc_pool, const void *, size_t);
    TRACEMALLOC_FIND_("tracemalloc_api_pool_free_all", report);
    if (report) report(pool, start, size);
}

#endif

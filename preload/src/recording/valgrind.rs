//! Repeats the records in Valgrind's log, where they fall in order among the loads and stores.

use std::ffi::CStr;

use tracemalloc_trace::Record;

use crate::processor::{argument_list, valgrind_request};

fn print(format: &CStr, words: &[u64]) {
    const PRINTF_VALIST_BY_REF: usize = 0x1403;
    let list = argument_list(words);
    valgrind_request([
        PRINTF_VALIST_BY_REF,
        format.as_ptr() as usize,
        list.as_ptr() as usize,
        0,
        0,
        0,
    ]);
}

/// Valgrind's launcher is traced too, so this says which trace the records belong to.
pub fn log_start(trace_id: u64) {
    print(c"tm start %lx\n", &[trace_id]);
}

/// The accesses from here to [`log_leave`] are the allocator's and the tracer's.
#[cold]
#[inline(never)]
pub fn log_enter() {
    print(c"tm enter\n", &[]);
}

#[cold]
#[inline(never)]
pub fn log_leave() {
    print(c"tm leave\n", &[]);
}

pub fn log_record(record: &Record) {
    let Record { op, address, size, slack, stack, thread, pool, align_log2, .. } = *record;
    let words = [
        op.into(),
        address,
        size,
        slack.into(),
        stack.into(),
        thread.into(),
        pool.into(),
        align_log2.into(),
    ];
    print(c"tm record %lx %lx %lx %lx %lx %lx %lx %lx\n", &words);
}

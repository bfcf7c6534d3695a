//! The program's own mappings, which take memory past malloc.

use std::ffi::c_int;

use tracemalloc_trace::{Op, Record};

use super::start::{allocator_is_known, enter_call};
use crate::allocator::{Kind, kind, mappings, next};
use crate::processor::{Caller, export_with_six_and_caller};
use crate::recording::{Call, note_huge_page_advice};
use crate::sys::{file, set_errno, syscall};

/// The `pool` of an [`Op::Mmap`]: any other private mapping has 0.
const INACCESSIBLE: u16 = 1;
const SHARED: u16 = 2;

export_with_six_and_caller! {
    mmap => serve_mmap;
    mmap64 => serve_mmap;
    munmap => serve_munmap;
    mremap => serve_mremap;
    madvise => serve_madvise;
}

fn is_allocators(caller: Caller) -> bool {
    next().code.contains(&caller.registers().ip)
}

/// The allocator's own mappings are the heap, which is measured another way.
fn enter(caller: Caller) -> Option<Call> {
    if is_allocators(caller) { None } else { enter_call() }
}

fn like_libc(result: crate::sys::Result<usize>) -> isize {
    result.map_or_else(
        |errno| {
            set_errno(errno.0);
            -1
        },
        |value| value as isize,
    )
}

fn range(op: Op, start: usize, len: usize) -> Record {
    Record::new(op, start as u64, len as u64)
}

unsafe extern "C" fn serve_mmap(
    hint: usize,
    len: usize,
    protection: c_int,
    flags: c_int,
    fd: c_int,
    offset: i64,
    from: Caller,
) -> isize {
    // SAFETY: the call is the program's, unchanged.
    let start = unsafe {
        if !allocator_is_known() {
            return like_libc(syscall!(SYS_mmap, hint, len, protection, flags, fd, offset));
        }
        (next().mmap)(hint, len, protection, flags, fd, offset)
    };
    if start != -1 && flags & libc::MAP_ANONYMOUS != 0 && is_allocators(from) {
        mappings::note_mapped(start as usize, len);
    }
    if start != -1
        && flags & (libc::MAP_ANONYMOUS | libc::MAP_FIXED | libc::MAP_SHARED) != 0
        && let Some(call) = enter(from)
    {
        match kind_of_memory(protection, flags, fd) {
            Some(pool) => {
                let stack = call.capture_stack(from);
                call.note(Record { pool, stack, ..range(Op::Mmap, start as usize, len) })
            }
            None if flags & libc::MAP_FIXED != 0 => {
                call.note(range(Op::Munmap, start as usize, len))
            }
            None => call.cancel(),
        }
    }
    start
}

/// `None` for a mapping whose pages belong to a file on a disk, or are a copy of any file's.
fn kind_of_memory(protection: c_int, flags: c_int, fd: c_int) -> Option<u16> {
    let is_anonymous = flags & libc::MAP_ANONYMOUS != 0;
    match flags & libc::MAP_SHARED {
        0 => is_anonymous.then_some(if protection == libc::PROT_NONE { INACCESSIBLE } else { 0 }),
        _ => (is_anonymous || file::is_shared_memory(fd)).then_some(SHARED),
    }
}

/// Runs `real`, which releases a range, and records what `describe` makes of a success.
fn release_range(
    from: Caller,
    real: impl FnOnce() -> isize,
    describe: impl FnOnce(&Call, u64, usize),
) -> isize {
    let Some(call) = enter(from) else { return real() };
    let before = call.stamp();
    let result = real();
    if result != -1 {
        describe(&call, before, result as usize);
    }
    call.done();
    result
}

unsafe extern "C" fn serve_munmap(
    start: usize,
    len: usize,
    _: usize,
    _: usize,
    _: usize,
    _: usize,
    from: Caller,
) -> isize {
    // SAFETY: the call is the program's, unchanged.
    unsafe {
        if !allocator_is_known() {
            return like_libc(syscall!(SYS_munmap, start, len));
        }
        if is_allocators(from) {
            mappings::note_unmapping(start, len);
        }
        let real = || (next().munmap)(start, len) as isize;
        release_range(from, real, |call, before, _| {
            call.push(before, range(Op::Munmap, start, len))
        })
    }
}

unsafe extern "C" fn serve_mremap(
    start: usize,
    len: usize,
    new_len: usize,
    flags: c_int,
    wanted: usize,
    _: usize,
    from: Caller,
) -> isize {
    // SAFETY: the call is the program's, unchanged.
    unsafe {
        if !allocator_is_known() {
            return like_libc(syscall!(SYS_mremap, start, len, new_len, flags, wanted));
        }
        let real = || (next().mremap)(start, len, new_len, flags, wanted);
        release_range(from, real, |call, before, moved| {
            let stack = call.capture_stack(from);
            call.push(before, range(Op::RemapFrom, start, len));
            call.push(call.stamp(), Record { stack, ..range(Op::RemapTo, moved, new_len) });
        })
    }
}

/// Advice leaves no record: the next census shows what it did.
unsafe extern "C" fn serve_madvise(
    start: usize,
    len: usize,
    advice: c_int,
    _: usize,
    _: usize,
    _: usize,
    from: Caller,
) -> isize {
    // SAFETY: the call is the program's, unchanged. An allocator may make it while it sets itself
    // up, which must not start the tracer.
    let result = unsafe {
        match kind() {
            Kind::Unknown => like_libc(syscall!(SYS_madvise, start, len, advice)),
            _ => (next().madvise)(start, len, advice) as isize,
        }
    };
    match advice {
        _ if result != 0 => {}
        libc::MADV_HUGEPAGE => note_huge_page_advice(),
        libc::MADV_DONTNEED | libc::MADV_REMOVE | libc::MADV_PAGEOUT if kind() != Kind::Unknown => {
            enter(from).into_iter().for_each(|call| call.released_pages(len))
        }
        _ => {}
    }
    result
}

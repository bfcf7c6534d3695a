//! The program's own mappings, which take memory past malloc.

use std::ffi::c_int;

use tracemalloc_trace::{Op, Record};

use super::start::{allocator_is_known, enter_call};
use crate::allocator::{mappings, next};
use crate::recording::Call;
use crate::sys::{set_errno, syscall};
use crate::x86_64::export_with_return_address;

export_with_return_address! {
    mmap => serve_mmap;
    mmap64 => serve_mmap;
    munmap => serve_munmap;
    mremap => serve_mremap;
}

fn is_allocators(return_address: usize) -> bool {
    next().code.contains(&return_address)
}

/// The allocator's own mappings are the heap, which is measured another way.
fn enter(return_address: usize) -> Option<Call> {
    if is_allocators(return_address) { None } else { enter_call() }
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
    from: usize,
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
        && flags & (libc::MAP_ANONYMOUS | libc::MAP_FIXED) != 0
        && let Some(call) = enter(from)
    {
        call.note(match flags & libc::MAP_ANONYMOUS {
            0 => range(Op::Munmap, start as usize, len),
            _ => Record {
                pool: (protection == libc::PROT_NONE).into(),
                ..range(Op::Mmap, start as usize, len)
            },
        });
    }
    start
}

/// Runs `real`, which releases a range, and records what `describe` makes of a success.
fn release_range(
    from: usize,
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
    from: usize,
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
    from: usize,
) -> isize {
    // SAFETY: the call is the program's, unchanged.
    unsafe {
        if !allocator_is_known() {
            return like_libc(syscall!(SYS_mremap, start, len, new_len, flags, wanted));
        }
        let real = || (next().mremap)(start, len, new_len, flags, wanted);
        release_range(from, real, |call, before, moved| {
            call.push(before, range(Op::RemapFrom, start, len));
            call.push(call.stamp(), range(Op::RemapTo, moved, new_len));
        })
    }
}

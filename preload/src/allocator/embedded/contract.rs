//! What malloc promises beyond what a heap does: glibc's rules for alignments, and calloc's zeros.

use tracemalloc_trace::Op;

use crate::allocator::Request;
use crate::sys::memory::{self, page};

pub const ALIGNMENT: usize = 16;

/// The size and alignment to ask the heap for, by glibc's rules; or the error.
#[inline(always)]
pub fn layout_of(request: Request) -> Result<(usize, usize), i32> {
    let Request { op, alignment, .. } = request;
    if op == Op::PosixMemalign && !(alignment.is_power_of_two() && alignment >= size_of::<usize>())
    {
        return Err(libc::EINVAL);
    }
    let alignment = alignment.max(ALIGNMENT).checked_next_power_of_two().ok_or(libc::EINVAL)?;
    let size = request.size().checked_next_multiple_of(if op == Op::Pvalloc { page() } else { 1 });
    Ok((size.ok_or(libc::ENOMEM)?, alignment))
}

/// The whole pages of a large block are dropped instead, so that they stay out of RSS until used.
///
/// # Safety
///
/// The bytes must be the caller's, and private anonymous memory.
pub unsafe fn zero(block: usize, size: usize) {
    const LARGE: usize = 256 << 10;
    let (start, end) = (block.next_multiple_of(page()), (block + size) / page() * page());
    // SAFETY: every range lies inside the block.
    unsafe {
        if size >= LARGE && memory::advise(start, end - start, libc::MADV_DONTNEED).is_ok() {
            std::ptr::write_bytes(block as *mut u8, 0, start - block);
            std::ptr::write_bytes(end as *mut u8, 0, block + size - end);
        } else {
            std::ptr::write_bytes(block as *mut u8, 0, size);
        }
    }
}

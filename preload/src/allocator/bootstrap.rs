//! Serves what libc allocates on the tracer's behalf, as in `dlsym`. Nothing is ever given back.

use std::cell::UnsafeCell;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use super::{Request, Served};

const CAPACITY: usize = 64 << 10;
/// Holds the block's size.
const HEADER: usize = 16;

#[repr(align(16))]
struct Buffer(UnsafeCell<[u8; CAPACITY]>);

// SAFETY: `USED` gives each byte to one caller.
unsafe impl Sync for Buffer {}

static BUFFER: Buffer = Buffer(UnsafeCell::new([0; CAPACITY]));
static USED: AtomicUsize = AtomicUsize::new(0);

#[inline(always)]
pub fn contains(block: usize) -> bool {
    block.wrapping_sub(BUFFER.0.get() as usize) < CAPACITY
}

/// The block is zeroed.
pub fn allocate(request: Request) -> Served {
    let (base, size) = (BUFFER.0.get() as usize, request.size());
    let place_after = |used: usize| {
        let alignment = request.alignment.max(HEADER);
        let block = (base + used + HEADER).checked_next_multiple_of(alignment)?;
        Some((block, block.checked_add(size)? - base)).filter(|&(_, end)| end < CAPACITY)
    };
    let block = loop {
        let used = USED.load(Relaxed);
        let Some((block, end)) = place_after(used) else {
            return Served { block: 0, error: libc::ENOMEM };
        };
        if USED.compare_exchange(used, end, Relaxed, Relaxed).is_ok() {
            break block;
        }
    };
    // SAFETY: the header is aligned, and inside the bytes just taken.
    unsafe { *((block - HEADER) as *mut usize) = size };
    Served { block, error: 0 }
}

/// # Safety
///
/// `block` must have come from [`allocate`].
pub unsafe fn size(block: usize) -> usize {
    // SAFETY: `allocate` wrote the header.
    unsafe { *((block - HEADER) as *const usize) }
}

//! What is done to one block: the call, and the writes to its pages.

use std::ops::Range;
use std::ptr::null_mut;

use crate::heap_state::PAGE;
use crate::replay::script::{Call, Kind};

/// A live block, or null and 0.
#[derive(Clone, Copy)]
pub struct Slot {
    pub block: *mut u8,
    pub size: u64,
}

impl Slot {
    /// Writes to every page that these bytes lie on, as far as they are the block's.
    #[inline(always)]
    pub fn touch(self, bytes: Range<u64>, beat: impl Fn()) {
        let mut offset = bytes.start;
        while offset < bytes.end.min(self.size) {
            let byte = self.block.wrapping_add(offset as usize);
            // SAFETY: the byte is inside a live block.
            unsafe { byte.write_volatile(1) };
            offset += PAGE - byte.addr() as u64 % PAGE;
            beat();
        }
    }
}

/// # Safety
///
/// `old` must be null or a live block, which must not be used again.
#[inline(always)]
pub unsafe fn make(call: Call, old: *mut u8) -> *mut u8 {
    let (size, mut block) = (call.size as usize, null_mut());
    // SAFETY: as the caller promises.
    unsafe {
        match call.kind {
            Kind::Free => libc::free(old.cast()),
            Kind::Realloc => block = libc::realloc(old.cast(), size),
            Kind::Calloc => block = libc::calloc(1, size),
            _ if call.alignment() == 1 => block = libc::malloc(size),
            _ => _ = libc::posix_memalign(&mut block, call.alignment().max(8), size),
        }
    }
    block.cast()
}

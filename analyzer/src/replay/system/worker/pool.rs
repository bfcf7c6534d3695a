//! The pool for blocks that are kept apart: a best-fit heap that gives no page back.

use std::io;
use std::mem::MaybeUninit;
use std::ptr::{NonNull, null_mut};

use tracemalloc_heaps::{AnyHeap, Heap, Mode, Payload, SliceRegion, Spec};

use super::reserve;
use crate::replay::script::{Call, Kind};

pub struct Pool(AnyHeap<SliceRegion<'static>>);

impl Pool {
    pub fn new(capacity: usize) -> io::Result<Pool> {
        // SAFETY: uninitialised bytes are always valid.
        let region = SliceRegion::new(unsafe { reserve::<MaybeUninit<u8>>(capacity)? });
        let heap = Spec::parse("best-fit").map(|spec| AnyHeap::new(&spec, region, Mode::Replay));
        Ok(Pool(heap.ok().and_then(Result::ok).ok_or(io::ErrorKind::InvalidInput)?))
    }

    /// Whether the pool serves `call`. A resized block stays where it was, in the pool or in
    /// malloc's heap.
    #[inline(always)]
    pub fn takes(&self, call: Call, old: *mut u8) -> bool {
        if old.is_null() { call.is_apart() } else { self.0.contains(old) }
    }

    /// # Safety
    ///
    /// `old` must be null or a live block of the pool, which must not be used again.
    pub unsafe fn make(&mut self, call: Call, old: *mut u8) -> *mut u8 {
        let size = call.size as usize;
        let block = match (call.kind, NonNull::new(old)) {
            // SAFETY: as the caller promises.
            (Kind::Free, Some(old)) => unsafe { self.0.free(old) }.ok().and(None),
            // SAFETY: as the caller promises.
            (_, Some(old)) => unsafe { self.0.reallocate(old, size, 1, Payload::Copy) }.ok(),
            (_, None) => self.0.allocate(size, call.alignment()),
        };
        block.map_or(null_mut(), NonNull::as_ptr)
    }
}

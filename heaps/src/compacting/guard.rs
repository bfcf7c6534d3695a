//! A lock that ends with its scope.

use core::fmt;
use core::ops::{Deref, DerefMut};
use core::ptr::NonNull;

use super::{CompactingHeap, Handle};

/// Exclusive access to a block's bytes. The block can neither move nor be freed until this drops.
pub struct Guard<'heap> {
    pub(super) heap: &'heap CompactingHeap<'heap>,
    pub(super) handle: Handle,
    pub(super) bytes: NonNull<[u8]>,
}

impl Guard<'_> {
    /// The handle of the locked block.
    pub fn handle(&self) -> Handle {
        self.handle
    }
}

impl Deref for Guard<'_> {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        // SAFETY: the block is initialised and pinned, and has no other lock.
        unsafe { self.bytes.as_ref() }
    }
}

impl DerefMut for Guard<'_> {
    fn deref_mut(&mut self) -> &mut [u8] {
        // SAFETY: as in `deref`.
        unsafe { self.bytes.as_mut() }
    }
}

impl Drop for Guard<'_> {
    fn drop(&mut self) {
        // SAFETY: this guard holds the lock, and its borrows have ended.
        let unlocked = unsafe { self.heap.unlock_raw(self.handle) };
        debug_assert!(unlocked.is_ok());
    }
}

impl fmt::Debug for Guard<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Guard").field("handle", &self.handle).field("len", &self.len()).finish()
    }
}

//! What the unwinder needs from the library around it.

use core::ptr::NonNull;

/// An executable or a shared library, as it is loaded.
#[derive(Clone, Copy, Debug)]
pub struct Module<'a> {
    /// Counts from 1.
    pub id: u16,
    /// As the loader has it: empty for the main program, and perhaps relative.
    pub path: &'a [u8],
    /// Empty if there is none.
    pub build_id: &'a [u8],
    /// An address in memory less the same address in the file's program headers.
    pub bias: u64,
    pub start: u64,
    pub end: u64,
}

/// Memory, a lock, and somewhere to write definitions. None of these may change errno.
pub trait Host {
    /// Zeroed, page-aligned memory. Called both inside and outside the lock.
    fn map(bytes: usize) -> Option<NonNull<u8>>;

    /// # Safety
    ///
    /// `pages` and `bytes` must be those of one call of [`Host::map`], and no longer in use.
    unsafe fn unmap(pages: NonNull<u8>, bytes: usize);

    /// Runs `work` under the process-wide lock, with signals blocked and errno saved, on a stack
    /// of at least 64 KiB. Never nested. May decline to run it.
    fn exclusively(work: &mut dyn FnMut());

    /// Runs `work` under the same lock, or declines. This `work` needs only a few hundred bytes
    /// of stack and calls only [`Host::define_frame`] and [`Host::map`], so a host can leave out
    /// the system calls that block signals, if it declines in a handler that interrupts `work`.
    /// That pays: an interpreter can meet a new stack on one allocation in six.
    fn briefly(work: &mut dyn FnMut()) {
        Self::exclusively(work);
    }

    /// Whether to follow frame pointers through code that has no tables, as a JVM generates it.
    /// Elsewhere that register may hold anything, and would give wrong frames.
    fn trusts_frame_pointers() -> bool {
        false
    }

    /// Called under the lock, before any frame in the module is defined.
    fn define_module(module: &Module);

    /// Called under the lock. The n-th call, from 0, defines frame [`crate::FIRST_FRAME`] + n.
    ///
    /// `address` is the return address less the module's bias. For a frame that a signal
    /// interrupted it is one past the instruction's start, so a reader always subtracts 1.
    /// Module 0 means none, with an absolute address.
    fn define_frame(parent: u32, module: u16, address: u64);
}

//! Captures call stacks from inside malloc, and gives each distinct stack a number.
//!
//! A stack is fully determined by the registers that a walk starts from and the words that it
//! reads. So a capture tries, from cheapest to dearest:
//!
//! 1. the `memo`: compare the words that an earlier walk from these registers read;
//! 2. a `walk` with cached rules, only as far as the thread's previous walk (its `trail`),
//!    then a search of the shared `trie` for the frames that differ;
//! 3. under the host's lock: decoding `.eh_frame`, and defining modules and frames.
//!
//! Nothing here calls malloc, changes errno or reaches a cancellation point.

#![no_std]

mod code;
mod eh_frame;
mod elf;
mod glibc;
mod host;
mod kernel;
mod memo;
mod modules;
mod processor;
mod stack;
mod storage;
mod table;
mod trail;
mod trie;
mod walk;

use core::marker::PhantomData;

pub use glibc::use_find_object;
pub use host::{Host, Module};
pub use kernel::is_readable;
pub use processor::Registers;
pub use processor::syscall;

/// The parent of a stack's real outermost frame.
pub const ROOT: u32 = 0;
/// The parent of a frame whose caller could not be found; alone, a stack with no frames.
pub const CUT: u32 = 1;
/// The parent of the last frame within the depth limit.
pub const TRUNCATED: u32 = 2;
/// The id of the first frame that is defined.
pub const FIRST_FRAME: u32 = 3;
/// The most frames that a stack can keep.
pub const MAX_DEPTH: usize = 256;

/// The module of the frames that the host adds with [`Unwinder::extend`].
pub const HOST_MODULE: u16 = u16::MAX;

/// What all threads share. All-zero bytes are a new one. Its memory is never given back.
pub struct Unwinder<H> {
    code: code::Code,
    trie: trie::Trie,
    host: PhantomData<fn() -> H>,
}

/// One thread's caches. All-zero bytes are a new one.
pub struct Walker {
    /// The count of unloads and the depth limit that the caches hold for; 0 matches none.
    stamp: u64,
    memo: memo::Memo,
    trail: trail::Trail,
    own_stack: stack::OwnStack,
}

const _: () = assert!(size_of::<Walker>() < 256);

impl Walker {
    pub const fn new() -> Self {
        Self {
            stamp: 0,
            memo: memo::Memo::new(),
            trail: trail::Trail::new(),
            own_stack: stack::OwnStack::new(),
        }
    }

    /// Readies the walker for another thread or another [`Unwinder`], or after a capture that
    /// never returned. It keeps its memory.
    pub fn reset(&mut self) {
        self.stamp = 0;
        self.own_stack = stack::OwnStack::new();
    }
}

impl Default for Walker {
    fn default() -> Self {
        Self::new()
    }
}

impl<H: Host> Unwinder<H> {
    pub const fn new() -> Self {
        Self { code: code::Code::new(), trie: trie::Trie::new(), host: PhantomData }
    }

    /// Returns the id of the stack's innermost frame, keeping at most `depth` frames.
    /// Returns [`CUT`] if the host declined or had no memory for what was needed.
    ///
    /// # Safety
    ///
    /// `from` must describe a call that is in progress on this thread, and `walker` must have
    /// served only this thread and this unwinder since it was made or reset.
    #[inline(always)]
    pub unsafe fn capture(&self, walker: &mut Walker, from: Registers, depth: usize) -> u32 {
        let stamp = self.code.modules.unloads() << 16 | depth as u16 as u64 | 1 << 15;
        if walker.stamp != stamp && !self.start_afresh(walker, stamp) {
            return CUT;
        }
        // SAFETY: the memo holds walks of this thread, and `from` is a live frame.
        match unsafe { walker.memo.recall(from) } {
            Ok(id) => id,
            // SAFETY: as the caller promises.
            Err(slot) => unsafe { self.walk_and_remember(walker, from, depth, slot) },
        }
    }

    /// The id of a frame of the host's own, called by the stack or root `caller`. `address` must
    /// fit in 48 bits. `None` if the host declined.
    #[inline]
    pub fn extend(&self, caller: u32, address: u64) -> Option<u32> {
        let place = code::Place::new(HOST_MODULE, address);
        let mut id = self.trie.cursor(caller).and_then(|mut cursor| cursor.descend(place));
        if id.is_none() {
            H::briefly(&mut || {
                let cursor = self.trie.writing_cursor::<H>(caller);
                id = cursor.and_then(|mut it| it.descend_or_add::<H>(&self.code.modules, place));
            });
        }
        id
    }

    /// Must see every pointer passed to `free`, before it is released: the loader frees a
    /// library's `link_map` when it unloads it. Takes no lock.
    #[inline]
    pub fn note_free(&self, pointer: usize) {
        self.code.modules.note_free(pointer);
    }

    #[cold]
    fn start_afresh(&self, walker: &mut Walker, stamp: u64) -> bool {
        walker.memo.clear();
        walker.trail.clear();
        let ready = self.code.forget_unloaded::<H>();
        walker.stamp = if ready { stamp } else { 0 };
        ready
    }

    /// # Safety
    ///
    /// As for [`Self::capture`].
    #[inline(never)]
    unsafe fn walk_and_remember(
        &self,
        walker: &mut Walker,
        from: Registers,
        depth: usize,
        slot: memo::Slot,
    ) -> u32 {
        let Walker { memo, trail, own_stack, .. } = walker;
        let depth = depth.clamp(1, MAX_DEPTH);
        let mut stack = own_stack.reader(from.sp);
        loop {
            let mut frames = trail.open();
            // SAFETY: as the caller promises.
            match unsafe { walk::walk::<H>(&self.code, &mut frames, &mut stack, from, depth) } {
                Ok(walked) => {
                    let id = frames.identify::<H>(&self.trie, &self.code.modules, depth);
                    match id {
                        Some(id) if walked.repeatable && !stack.has_strayed() => {
                            memo.remember::<H>(slot, from, frames.evidence(depth), id);
                        }
                        _ => trail.clear(),
                    }
                    return id.unwrap_or(CUT);
                }
                Err(walk::Stopped::OutOfRoom) if trail.grow::<H>().is_some() => {}
                Err(_) => return CUT,
            }
        }
    }
}

impl<H: Host> Default for Unwinder<H> {
    fn default() -> Self {
        Self::new()
    }
}

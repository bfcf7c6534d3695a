//! Notices when a code object that we have read is freed, since the next may get its address.
//!
//! The free need not reach malloc, so we stand in for the type's `tp_dealloc`. That is the only
//! word of the interpreter that reading its stacks changes.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicPtr, AtomicU64, AtomicUsize};

use super::layout::TYPE_DEALLOC;

type Dealloc = extern "C" fn(usize);

static SLOT: AtomicPtr<AtomicUsize> = AtomicPtr::new(std::ptr::null_mut());
static ORIGINAL: AtomicUsize = AtomicUsize::new(0);
static GENERATION: AtomicU64 = AtomicU64::new(1);
/// A bit for each code object that has been read. Most are freed without ever having run.
static IN_USE: [AtomicU64; 1024] = [const { AtomicU64::new(0) }; 1024];

/// A number that changes when a code object given to [`note_in_use`] is freed. It is never 0.
#[inline]
pub fn generation() -> u64 {
    GENERATION.load(SeqCst)
}

fn bit_of(code: usize) -> (&'static AtomicU64, u64) {
    (&IN_USE[(code >> 10) % IN_USE.len()], 1 << ((code >> 4) % 64))
}

/// Call it after [`generation`].
pub fn note_in_use(code: usize) {
    let (word, bit) = bit_of(code);
    if word.load(SeqCst) & bit == 0 {
        word.fetch_or(bit, SeqCst);
    }
}

extern "C" fn dealloc(code: usize) {
    let (word, bit) = bit_of(code);
    if word.load(SeqCst) & bit != 0 {
        // Other code that shares the bit is read again in the new generation, which sets it again.
        word.fetch_and(!bit, SeqCst);
        GENERATION.fetch_add(1, SeqCst);
    }
    // SAFETY: it was the type's `tp_dealloc`, and was stored before this function took its place.
    let original = unsafe { std::mem::transmute::<usize, Dealloc>(ORIGINAL.load(SeqCst)) };
    original(code);
}

fn ours() -> usize {
    dealloc as Dealloc as usize
}

/// # Safety
///
/// `code_type` must be `PyCode_Type`, in a library that stays loaded.
pub(super) unsafe fn start_watching(code_type: usize) {
    let slot = (code_type + TYPE_DEALLOC) as *mut AtomicUsize;
    // Another tool may have put its own function before ours, and that must not be called again.
    if SLOT.swap(slot, Relaxed).is_null() {
        // SAFETY: a type object is writable, and other threads only read this word.
        let slot = unsafe { &*slot };
        ORIGINAL.store(slot.load(SeqCst), SeqCst);
        slot.store(ours(), SeqCst);
    }
}

/// Gives the type its own function back.
pub fn stop_watching() {
    // SAFETY: the pointer is null or the one that `start_watching` made.
    if let Some(slot) = unsafe { SLOT.load(Relaxed).as_ref() }
        && slot.compare_exchange(ours(), ORIGINAL.load(SeqCst), SeqCst, SeqCst).is_ok()
    {
        SLOT.store(std::ptr::null_mut(), Relaxed);
    }
}

//! Whether `analyze record --pid` has loaded us into a process that was already running.
//!
//! We then come last among its libraries, we may be taken out of its calls again, and its
//! environment and stderr are none of ours.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicUsize};

use tracemalloc_glibc::{Layout, Version};

use super::loader::Library;

/// How the path begins that analyze gives to `dlopen`.
const PATH_START: &[u8] = b"/proc/thread-self/fd/../fd/";

static IS_ATTACHED: AtomicBool = AtomicBool::new(false);
static MAIN_ARENA: AtomicUsize = AtomicUsize::new(0);
static LAYOUT: AtomicU32 = AtomicU32::new(0);

/// For the library's constructor.
pub fn detect() -> bool {
    let is_attached = Library::ours().is_some_and(|ours| ours.path.starts_with(PATH_START));
    IS_ATTACHED.store(is_attached, Relaxed);
    is_attached
}

#[inline]
pub fn is_attached() -> bool {
    IS_ATTACHED.load(Relaxed)
}

/// Once there are several arenas, only a reader that cannot fault can find the main one.
///
/// # Safety
///
/// `address` must be that of the main arena, with the layout of `version`; or `version` must be 0.
pub unsafe fn note_main_arena(address: usize, version: u32) {
    MAIN_ARENA.store(address, Relaxed);
    LAYOUT.store(version, Relaxed);
}

pub(super) fn main_arena() -> Option<(usize, &'static Layout)> {
    Some((MAIN_ARENA.load(Relaxed), Layout::of(Version(LAYOUT.load(Relaxed)))?))
}

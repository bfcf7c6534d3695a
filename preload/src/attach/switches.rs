//! The words that analyze changes, from outside, to send the program's calls through us.
//!
//! A function has two. Its address, wherever the loader has stored that, covers the libraries that
//! are there. Its entry in the symbol table covers lazy binding, `dlsym` and libraries that are
//! loaded later, their constructors included, so `dlopen` needs no wrapper.

use std::ffi::CStr;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};

use crate::allocator::next;
use crate::glibc::loader::Library;
use crate::recording::{SESSION, Session};

/// If two of these names are the same function, analyze uses the first.
const FUNCTIONS: &str = "malloc\0calloc\0realloc\0reallocarray\0posix_memalign\0aligned_alloc\0\
    memalign\0valloc\0pvalloc\0free\0free_sized\0free_aligned_sized\0malloc_trim\0mallopt\0\
    mmap\0mmap64\0munmap\0mremap\0madvise\0";
/// libstdc++'s operators call malloc and free, so these are switched only if an allocator defines
/// them.
const OPERATORS: &str = "_Znwm\0_Znam\0_ZnwmRKSt9nothrow_t\0_ZnamRKSt9nothrow_t\0\
    _ZnwmSt11align_val_t\0_ZnamSt11align_val_t\0_ZnwmSt11align_val_tRKSt9nothrow_t\0\
    _ZnamSt11align_val_tRKSt9nothrow_t\0_ZdlPv\0_ZdaPv\0_ZdlPvm\0_ZdaPvm\0_ZdlPvRKSt9nothrow_t\0\
    _ZdaPvRKSt9nothrow_t\0_ZdlPvSt11align_val_t\0_ZdaPvSt11align_val_t\0_ZdlPvmSt11align_val_t\0\
    _ZdaPvmSt11align_val_t\0_ZdlPvSt11align_val_tRKSt9nothrow_t\0_ZdaPvSt11align_val_tRKSt9nothrow_t\0";

#[repr(C)]
struct Switch {
    /// [`WHEREVER`], or the word's address.
    place: AtomicUsize,
    off: AtomicUsize,
    /// 0 ends the list.
    on: AtomicUsize,
}

/// In place of an address: switch every word in the libraries' data that holds the old value.
const WHEREVER: usize = 0;

/// It must not start as all zeros, so that it lies in the library's file. analyze brings only such
/// pages back from swap.
#[unsafe(export_name = "tracemalloc_switches_1")]
static SWITCHES: [Switch; 96] = [const {
    Switch { place: AtomicUsize::new(1), off: AtomicUsize::new(0), on: AtomicUsize::new(0) }
}; 96];

impl Switch {
    fn set(&self, [place, off, on]: [usize; 3]) {
        self.place.store(place, Relaxed);
        self.off.store(off, Relaxed);
        self.on.store(on, Relaxed);
    }
}

pub(super) fn list_session(session: &'static Session) {
    SWITCHES[0].set([SESSION.as_ptr() as usize, 0, std::ptr::from_ref(session) as usize]);
}

/// Fills in the switches, on the first call only: later the symbol tables may already point to us.
pub(super) fn list_functions() {
    static IS_LISTED: AtomicBool = AtomicBool::new(false);
    if IS_LISTED.swap(true, Relaxed) {
        return;
    }
    let names = [FUNCTIONS, OPERATORS].into_iter().flat_map(|names| names.split_inclusive('\0'));
    let names = names.filter_map(|name| CStr::from_bytes_with_nul(name.as_bytes()).ok());
    let words = names.filter_map(switches_of).flatten();
    SWITCHES[1..].iter().zip(words).for_each(|(switch, words)| switch.set(words));
}

fn switches_of(name: &CStr) -> Option<[[usize; 3]; 2]> {
    let owner = Library::first_defining(name)?;
    let (theirs, ours) = (owner.function(name)?, Library::ours()?.function(name)?);
    // Any other library could be unloaded.
    let stays = next().code.contains(&theirs) || Library::libc()?.range().contains(&theirs);
    let (place, value) = owner.value_in_table(name).filter(|_| stays)?;
    Some([[WHEREVER, theirs, ours], [place, value, value.wrapping_sub(theirs).wrapping_add(ours)]])
}

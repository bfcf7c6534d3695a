//! How to recognise each allocator, and how to learn the size of its heap.

use std::ffi::{CStr, c_char, c_int};
use std::num::NonZeroUsize;

use once_cell::race::{OnceNonZeroUsize, OnceRef};

use super::{mappings, next};
use crate::glibc::heap;

pub struct Family {
    pub name: &'static str,
    pub method: &'static str,
    /// A function that only this allocator's library has.
    symbol: &'static CStr,
    /// Whether the heap size is worked out from [`mappings`].
    needs_mappings: bool,
    /// It must be given the address of `symbol`.
    heap_size: unsafe fn(usize) -> Option<usize>,
}

static FAMILIES: [Family; 4] = [
    Family { name: "glibc", symbol: c"gnu_get_libc_version", ..OTHER },
    Family {
        name: "jemalloc",
        method: "sampled from mallctl's stats.resident",
        symbol: c"mallctl",
        needs_mappings: false,
        heap_size: jemalloc_size,
    },
    Family {
        name: "tcmalloc",
        method: "sampled from generic.heap_size, less unmapped bytes",
        symbol: c"MallocExtension_GetNumericProperty",
        needs_mappings: false,
        heap_size: tcmalloc_size,
    },
    // mimalloc's own count of committed bytes is not used: since 2.1 it includes a whole arena of 1
    // GiB.
    Family {
        name: "mimalloc",
        method: "sampled from the resident pages of its mappings",
        symbol: c"mi_process_info",
        needs_mappings: true,
        heap_size: |_| mappings::resident_bytes(),
    },
];

/// Perhaps a wrapper around glibc. It is one if glibc's heap grows.
const OTHER: Family = Family {
    name: "other",
    method: "sampled from mallinfo2",
    symbol: c"malloc",
    needs_mappings: false,
    heap_size: |_| heap::mallinfo2_size(),
};

static FAMILY: OnceRef<Family> = OnceRef::new();
static SYMBOL: OnceNonZeroUsize = OnceNonZeroUsize::new();

/// Runs once, at start-up.
pub fn choose() {
    let recognised = FAMILIES
        .iter()
        .chain([&OTHER])
        .find_map(|family| Some((family, NonZeroUsize::new(next().defines(family.symbol)?)?)));
    if let Some((family, symbol)) = recognised {
        let _ = (FAMILY.set(family), SYMBOL.set(symbol));
        if family.needs_mappings {
            mappings::start_keeping();
        }
    }
}

pub fn family() -> &'static Family {
    FAMILY.get().unwrap_or(&OTHER)
}

/// It may take the allocator's locks. Signals must be blocked.
pub fn heap_size() -> Option<usize> {
    // SAFETY: `choose` stored the family together with the address of its symbol.
    unsafe { (FAMILY.get()?.heap_size)(SYMBOL.get()?.get()) }
}

/// # Safety
///
/// The address must be that of `mallctl`.
unsafe fn jemalloc_size(mallctl: usize) -> Option<usize> {
    type Mallctl =
        unsafe extern "C" fn(*const c_char, *mut usize, *mut usize, *const u64, usize) -> c_int;
    let (null, mut value, mut len) = (std::ptr::null_mut(), 0, size_of::<usize>());
    // SAFETY: that is its type. Each call gets a string, and valid outputs or null.
    let status = unsafe {
        let mallctl = std::mem::transmute::<usize, Mallctl>(mallctl);
        mallctl(c"epoch".as_ptr(), null, null, &1, size_of::<u64>());
        mallctl(c"stats.resident".as_ptr(), &mut value, &mut len, std::ptr::null(), 0)
    };
    (status == 0).then_some(value)
}

/// # Safety
///
/// The address must be that of `MallocExtension_GetNumericProperty`.
unsafe fn tcmalloc_size(get: usize) -> Option<usize> {
    type Get = unsafe extern "C" fn(*const c_char, *mut usize) -> c_int;
    let property = |name: &CStr| {
        let mut value = 0;
        // SAFETY: that is its type, and it gets a string and a valid output.
        let found = unsafe { std::mem::transmute::<usize, Get>(get)(name.as_ptr(), &mut value) };
        (found != 0).then_some(value)
    };
    property(c"generic.heap_size")?.checked_sub(property(c"tcmalloc.pageheap_unmapped_bytes")?)
}

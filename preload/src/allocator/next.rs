//! The functions that the program would call without us.

use std::cell::UnsafeCell;
use std::ffi::{CStr, c_int};
use std::mem::MaybeUninit;
use std::ops::Range;

use tracemalloc_trace::Op;

use super::{Request, Served};
use crate::glibc::loader::{self, Library};
use crate::sys::memory::page;

/// Pointers are `usize` throughout, since the tracer never looks inside the program's blocks.
pub struct Next {
    malloc: extern "C" fn(usize) -> usize,
    calloc: extern "C" fn(usize, usize) -> usize,
    posix_memalign: extern "C" fn(&mut usize, usize, usize) -> c_int,
    aligned_alloc: extern "C" fn(usize, usize) -> usize,
    memalign: extern "C" fn(usize, usize) -> usize,
    valloc: extern "C" fn(usize) -> usize,
    pvalloc: extern "C" fn(usize) -> usize,
    pub realloc: unsafe extern "C" fn(usize, usize) -> usize,
    pub free: unsafe extern "C" fn(usize),
    pub malloc_usable_size: unsafe extern "C" fn(usize) -> usize,
    pub malloc_trim: extern "C" fn(usize) -> c_int,
    pub mallopt: extern "C" fn(c_int, c_int) -> c_int,
    pub mmap: unsafe extern "C" fn(usize, usize, c_int, c_int, c_int, i64) -> isize,
    pub munmap: unsafe extern "C" fn(usize, usize) -> c_int,
    pub mremap: unsafe extern "C" fn(usize, usize, usize, c_int, usize) -> isize,
    pub madvise: unsafe extern "C" fn(usize, usize, c_int) -> c_int,
    pub exit: extern "C" fn(c_int) -> !,
    /// The library that holds malloc.
    pub path: &'static [u8],
    pub code: Range<usize>,
    /// jemalloc has no pvalloc, and glibc's would give a block that jemalloc cannot measure.
    has_pvalloc: bool,
}

struct Resolved(UnsafeCell<MaybeUninit<Next>>);

// SAFETY: it is written once, before `choose` lets any thread read it.
unsafe impl Sync for Resolved {}

static NEXT: Resolved = Resolved(UnsafeCell::new(MaybeUninit::uninit()));

/// Only once the allocator is chosen.
#[inline(always)]
pub fn next() -> &'static Next {
    // SAFETY: every entry point starts the tracer first, and while that runs, uses only `bootstrap`.
    unsafe { (*NEXT.0.get()).assume_init_ref() }
}

/// # Safety
///
/// `F` must be the type of a function that libc defines under this name.
unsafe fn function<F>(name: &CStr) -> F {
    let address = loader::next(name).unwrap_or_else(|| std::process::abort());
    // SAFETY: as the caller promises.
    unsafe { std::mem::transmute_copy(&address) }
}

pub(super) fn resolve() {
    let library = loader::next(c"malloc").and_then(Library::containing);
    let code = library.map_or(0..0, |library| library.range());
    // SAFETY: the fields have libc's types, and nothing reads `NEXT` yet.
    unsafe {
        (*NEXT.0.get()).write(Next {
            malloc: function(c"malloc"),
            calloc: function(c"calloc"),
            posix_memalign: function(c"posix_memalign"),
            aligned_alloc: function(c"aligned_alloc"),
            memalign: function(c"memalign"),
            valloc: function(c"valloc"),
            pvalloc: function(c"pvalloc"),
            realloc: function(c"realloc"),
            free: function(c"free"),
            malloc_usable_size: function(c"malloc_usable_size"),
            malloc_trim: function(c"malloc_trim"),
            mallopt: function(c"mallopt"),
            mmap: function(c"mmap"),
            munmap: function(c"munmap"),
            mremap: function(c"mremap"),
            madvise: function(c"madvise"),
            exit: function(c"_exit"),
            path: library.map_or(b"", |library| library.path),
            has_pvalloc: code.contains(&function(c"pvalloc")),
            code,
        });
    }
}

impl Next {
    /// Whether malloc's library also has the next `name`.
    pub fn defines(&self, name: &CStr) -> Option<usize> {
        loader::next(name).filter(|address| self.code.contains(address))
    }

    pub fn is_glibc(&self) -> bool {
        self.code.contains(&(crate::glibc::version().as_ptr() as usize))
    }

    #[inline(always)]
    pub fn allocate(&self, request: Request) -> Served {
        let Request { op, count, item_size: size, alignment } = request;
        let block = match op {
            Op::Calloc => (self.calloc)(count, size),
            Op::PosixMemalign => {
                let mut block = 0;
                let error = (self.posix_memalign)(&mut block, alignment, size);
                return Served { block: if error == 0 { block } else { 0 }, error };
            }
            Op::AlignedAlloc => (self.aligned_alloc)(alignment, size),
            Op::Memalign => (self.memalign)(alignment, size),
            Op::Valloc => (self.valloc)(size),
            Op::Pvalloc if self.has_pvalloc => (self.pvalloc)(size),
            Op::Pvalloc => {
                (self.memalign)(page(), size.checked_next_multiple_of(page()).unwrap_or(usize::MAX))
            }
            _ => (self.malloc)(size),
        };
        Served { block, error: 0 }
    }
}

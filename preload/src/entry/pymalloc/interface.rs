//! CPython's interface for replacing its allocators, and the layout of pymalloc in 3.10 to 3.14.

use std::ffi::{CStr, c_char, c_int, c_ulong, c_void};
use std::mem::MaybeUninit;

use crate::glibc::loader;

pub const ARENA_SIZE: usize = 1 << 20;
/// An arena is cut into slabs of this size and alignment, each for blocks of one size.
pub const SLAB_SIZE: usize = 16 << 10;
/// Where a slab says its size class, as a `u32`. Class 0 is one step.
pub const SIZE_CLASS_OFFSET: usize = 36;
pub const SIZE_STEP: usize = 16;
/// pymalloc passes larger requests on to malloc, and empty ones too.
pub const LARGEST_BLOCK: usize = 512;

/// `PYMEM_DOMAIN_MEM` and `PYMEM_DOMAIN_OBJ`, the two that pymalloc serves.
pub const MEMORY_DOMAIN: c_int = 1;
pub const OBJECT_DOMAIN: c_int = 2;

/// `PyMemAllocatorEx`.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Allocator {
    pub context: usize,
    pub malloc: unsafe extern "C" fn(*mut c_void, usize) -> usize,
    pub calloc: unsafe extern "C" fn(*mut c_void, usize, usize) -> usize,
    pub realloc: unsafe extern "C" fn(*mut c_void, usize, usize) -> usize,
    pub free: unsafe extern "C" fn(*mut c_void, usize),
}

/// `PyObjectArenaAllocator`.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct ArenaAllocator {
    pub context: usize,
    pub alloc: unsafe extern "C" fn(*mut c_void, usize) -> usize,
    pub free: unsafe extern "C" fn(*mut c_void, usize, usize),
}

pub struct Python {
    /// As it was before our hook.
    pub arenas: ArenaAllocator,
    pub set_arena_allocator: unsafe extern "C" fn(&ArenaAllocator),
    pub allocator_name: unsafe extern "C" fn() -> *const c_char,
    get_allocator: unsafe extern "C" fn(c_int, *mut Allocator),
    pub set_allocator: unsafe extern "C" fn(c_int, &Allocator),
    /// From 3.12 on, `_PyRuntime`. The allocators then lie near its start, and
    /// [`Python::allocator`] takes a lock.
    pub runtime: Option<usize>,
}

/// # Safety
///
/// `F` must be the type of a pointer to that function.
unsafe fn function<F>(name: &CStr) -> Option<F> {
    // SAFETY: as the caller promises.
    loader::first(name).map(|address| unsafe { std::mem::transmute_copy(&address) })
}

impl Python {
    /// Only for start-up, inside `Thread::internally`.
    pub fn find() -> Option<Python> {
        // SAFETY: the types are those that Python's headers give these names, and the getter fills
        // in the whole allocator. It may be called before Python is initialised.
        unsafe {
            let get_arena_allocator: unsafe extern "C" fn(*mut ArenaAllocator) =
                function(c"PyObject_GetArenaAllocator")?;
            let minor = match loader::first(c"Py_Version") {
                Some(version) => (*(version as *const c_ulong) >> 16).wrapping_sub(3 << 8),
                // 3.10 is the only version with this function and without that constant.
                None => loader::first(c"Py_NewRef").map(|_| 10)?,
            };
            if !(10..=14).contains(&minor) {
                return None;
            }
            let mut arenas = MaybeUninit::uninit();
            get_arena_allocator(arenas.as_mut_ptr());
            Some(Python {
                arenas: arenas.assume_init(),
                set_arena_allocator: function(c"PyObject_SetArenaAllocator")?,
                allocator_name: function(c"_PyMem_GetCurrentAllocatorName")?,
                get_allocator: function(c"PyMem_GetAllocator")?,
                set_allocator: function(c"PyMem_SetAllocator")?,
                runtime: if minor >= 12 { Some(loader::first(c"_PyRuntime")?) } else { None },
            })
        }
    }

    /// The one that serves objects now.
    pub fn allocator(&self) -> Allocator {
        let mut allocator = MaybeUninit::uninit();
        // SAFETY: the function fills in the whole allocator.
        unsafe {
            (self.get_allocator)(OBJECT_DOMAIN, allocator.as_mut_ptr());
            allocator.assume_init()
        }
    }
}

//! The wrapper, and its calls into the tracer.

use core::alloc::{GlobalAlloc, Layout};
use core::ffi::{CStr, c_char};
use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::Relaxed;

/// `TRACEMALLOC_POOL_OWN_MAPPINGS` and `TRACEMALLOC_POOL_SINGLE_FREES` in `tracemalloc.h`.
const FLAGS: u32 = 2 | 4;
const NOT_ASKED: u32 = u32::MAX;

/// The tracer's function, through a weak reference that the loader leaves null without it.
macro_rules! find {
    ($name:literal as $function:ty) => {{
        #[allow(unused_mut, unused_assignments)]
        let mut address = 0usize;
        // SAFETY: it only reads an entry of the global offset table.
        #[cfg(all(target_os = "linux", target_arch = "x86_64", target_pointer_width = "64"))]
        unsafe {
            core::arch::asm!(
                concat!(".weak ", $name),
                concat!("mov {0}, qword ptr [rip + ", $name, "@GOTPCREL]"),
                out(reg) address,
                options(pure, nomem, nostack, preserves_flags),
            )
        };
        // SAFETY: it only reads an entry of the global offset table.
        #[cfg(all(target_os = "linux", target_arch = "aarch64", target_pointer_width = "64"))]
        unsafe {
            core::arch::asm!(
                concat!(".weak ", $name),
                concat!("adrp {0}, :got:", $name),
                concat!("ldr {0}, [{0}, :got_lo12:", $name, "]"),
                out(reg) address,
                options(pure, nomem, nostack, preserves_flags),
            )
        };
        // SAFETY: the address is null, or that of a function with this type.
        unsafe { core::mem::transmute::<usize, Option<$function>>(address) }
    }};
}

/// An allocator that tells the tracer of each block that `A` hands out and takes back.
pub struct Traced<A> {
    allocator: A,
    name: &'static CStr,
    pool: AtomicU32,
}

impl<A> Traced<A> {
    /// `analyze` calls the pool by `name`.
    pub const fn new(name: &'static CStr, allocator: A) -> Traced<A> {
        Traced { allocator, name, pool: AtomicU32::new(NOT_ASKED) }
    }

    /// Threads that ask at once all get the same pool.
    #[inline]
    fn pool(&self) -> u32 {
        if self.pool.load(Relaxed) == NOT_ASKED {
            let named =
                find!("tracemalloc_api_pool_named" as extern "C" fn(*const c_char, u32) -> u32);
            self.pool.store(named.map_or(0, |named| named(self.name.as_ptr(), FLAGS)), Relaxed);
        }
        self.pool.load(Relaxed)
    }

    #[inline(always)]
    fn handed_out(&self, block: *mut u8, size: usize) -> *mut u8 {
        let report =
            find!("tracemalloc_api_pool_alloc" as extern "C" fn(u32, *mut u8, usize, usize));
        if let Some(report) = report {
            report(self.pool(), block, size, size);
        }
        block
    }

    #[inline(always)]
    fn taking_back(&self, block: *mut u8) {
        if let Some(report) = find!("tracemalloc_api_pool_free" as extern "C" fn(u32, *mut u8)) {
            report(self.pool(), block);
        }
    }
}

// SAFETY: every call goes to `A` unchanged, and its result comes back unchanged.
unsafe impl<A: GlobalAlloc> GlobalAlloc for Traced<A> {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: as the caller promises.
        self.handed_out(unsafe { self.allocator.alloc(layout) }, layout.size())
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: as the caller promises.
        self.handed_out(unsafe { self.allocator.alloc_zeroed(layout) }, layout.size())
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        self.taking_back(block);
        // SAFETY: as the caller promises.
        unsafe { self.allocator.dealloc(block, layout) }
    }

    /// Reported as a free and an allocation. If it fails, the old block is reported as allocated
    /// again.
    #[inline]
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        self.taking_back(block);
        // SAFETY: as the caller promises.
        let resized = unsafe { self.allocator.realloc(block, layout, size) };
        let (live, size) = if resized.is_null() { (block, layout.size()) } else { (resized, size) };
        self.handed_out(live, size);
        resized
    }
}

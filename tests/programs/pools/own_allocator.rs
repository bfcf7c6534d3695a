//! A global allocator that never calls malloc and never reuses a byte, as a stand-in for jemalloc.

use std::alloc::{GlobalAlloc, Layout};
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use tracemalloc_pool::Traced;

unsafe extern "C" {
    fn mmap(at: usize, len: usize, rights: i32, flags: i32, file: i32, offset: i64) -> usize;
}

struct Bump(AtomicUsize);

// SAFETY: the blocks do not overlap, as this program has one thread.
unsafe impl GlobalAlloc for Bump {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        if self.0.load(Relaxed) == 0 {
            // SAFETY: a new private mapping.
            self.0.store(unsafe { mmap(0, 1 << 30, 3, 0x22, -1, 0) }, Relaxed);
        }
        let start = self.0.load(Relaxed).next_multiple_of(layout.align());
        self.0.store(start + layout.size(), Relaxed);
        start as *mut u8
    }

    unsafe fn dealloc(&self, _: *mut u8, _: Layout) {}
}

#[global_allocator]
static ALLOCATOR: Traced<Bump> = Traced::new(c"bump", Bump(AtomicUsize::new(0)));

#[inline(never)]
fn remember() {
    std::hint::black_box(vec![1u8; 24].leak());
}

fn main() {
    for _ in 0..10_000 {
        std::hint::black_box(vec![1u8; 3000]);
        remember();
    }
    println!("done");
}

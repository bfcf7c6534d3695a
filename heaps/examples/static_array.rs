//! A static array as the program's only heap, as in firmware: `Vec`, `String` and `Box` all live
//! in these 64 KiB. Only `main` needs `std`.
//!
//! `cargo run -p tracemalloc-heaps --example static_array`

use core::alloc::{GlobalAlloc, Layout};
use core::cell::UnsafeCell;
use core::mem::MaybeUninit;
use core::ptr::{NonNull, null_mut};
use core::sync::atomic::{AtomicBool, Ordering};

use tracemalloc_heaps::{AnyHeap, Heap, Mode, Payload, SliceRegion, Spec};

const HEAP_SIZE: usize = 64 * 1024;

/// Constant-time operations, with the narrow layout of a 32-bit device. `Mode::Replay` follows
/// such a layout exactly; `Mode::Live` would widen it to what a 64-bit malloc promises.
const SPEC: &str = "tlsf:header=4,align=4,min_block=12,start=60K";

type ArrayHeap = AnyHeap<SliceRegion<'static>>;

/// # Safety
///
/// Call this only once.
unsafe fn set_up() -> &'static mut ArrayHeap {
    static mut MEMORY: [MaybeUninit<u8>; HEAP_SIZE] = [MaybeUninit::uninit(); HEAP_SIZE];
    static mut HEAP: MaybeUninit<ArrayHeap> = MaybeUninit::uninit();
    let (memory, slot) = (&raw mut MEMORY, &raw mut HEAP);
    // SAFETY: this is the only call, so these are the only references.
    let (memory, slot) = unsafe { (&mut *memory, &mut *slot) };
    let spec = Spec::parse(SPEC).expect("a valid spec");
    AnyHeap::new_in(slot, &spec, SliceRegion::new(memory), Mode::Replay).expect("`start` fits")
}

struct Allocator {
    busy: AtomicBool,
    heap: UnsafeCell<Option<&'static mut ArrayHeap>>,
}

#[global_allocator]
static ALLOCATOR: Allocator =
    Allocator { busy: AtomicBool::new(false), heap: UnsafeCell::new(None) };

// SAFETY: `with_heap` lets one caller at a time reach the heap.
unsafe impl Sync for Allocator {}

impl Allocator {
    /// On a microcontroller use `critical_section::with` here: an interrupt handler that
    /// allocates would spin for ever on this lock.
    fn with_heap<T>(&self, action: impl FnOnce(&mut ArrayHeap) -> T) -> T {
        while self.busy.swap(true, Ordering::Acquire) {
            core::hint::spin_loop();
        }
        // SAFETY: the lock is held.
        let heap = unsafe { &mut *self.heap.get() };
        // SAFETY: once there is a heap, `set_up` is not called again.
        let result = action(heap.get_or_insert_with(|| unsafe { set_up() }));
        self.busy.store(false, Ordering::Release);
        result
    }
}

// SAFETY: the heap returns blocks of the size and alignment asked for, which do not overlap.
unsafe impl GlobalAlloc for Allocator {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let block = self.with_heap(|heap| heap.allocate(layout.size(), layout.align()));
        block.map_or(null_mut(), NonNull::as_ptr)
    }

    unsafe fn dealloc(&self, ptr: *mut u8, _: Layout) {
        // SAFETY: the caller passes a live block, so there is no error to report either.
        _ = self.with_heap(|heap| unsafe { heap.free(NonNull::new_unchecked(ptr)) });
    }

    unsafe fn realloc(&self, ptr: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        // SAFETY: the caller passes a live block.
        let block = self.with_heap(|heap| unsafe {
            heap.reallocate(NonNull::new_unchecked(ptr), size, layout.align(), Payload::Copy)
        });
        block.map_or(null_mut(), NonNull::as_ptr)
    }
}

fn report(moment: &str) {
    let (stats, largest) = ALLOCATOR.with_heap(|heap| (heap.stats(), heap.largest_allocatable()));
    println!(
        "{moment:<24} free {:>5}   holes {:>3}   largest possible request {largest:>5}",
        stats.free_bytes, stats.holes
    );
}

fn main() {
    report("at the start");
    let mut readings: Vec<Vec<u8>> = (0..200).map(|sensor| vec![sensor; 240]).collect();
    report("with 200 readings");
    readings.retain(|reading| reading[0] % 4 == 0);
    report("with every fourth left");
    let fits = Vec::<u8>::new().try_reserve(20_000).is_ok();
    println!("a 20000-byte buffer {}", if fits { "fits" } else { "does not fit: fragmentation" });
    drop(readings);
    report("with none left");
    ALLOCATOR.with_heap(|heap| heap.check()).expect("an intact heap");
}

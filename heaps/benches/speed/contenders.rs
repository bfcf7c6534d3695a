//! The allocators under test, behind one interface.

use std::alloc::Layout;
use std::mem::MaybeUninit;
use std::ptr::NonNull;

use tracemalloc_heaps::{AnyHeap, Heap, Mode, SliceRegion, Spec};

use crate::workloads::{Op, Workload};

/// What malloc promises, and so what every contender is asked for.
const ALIGN: usize = 16;

type Talc = talc::base::Talc<talc::source::Manual, talc::DefaultBinning>;
type Rlsf<'a> = rlsf::Tlsf<'a, u32, u16, 28, 16>;

trait Contender {
    fn take(&mut self, size: usize) -> NonNull<u8>;

    /// # Safety
    ///
    /// `ptr` must be a live block that `take(size)` returned.
    unsafe fn give(&mut self, ptr: NonNull<u8>, size: usize);
}

fn layout(size: usize) -> Layout {
    // SAFETY: the alignment is a power of two, and the workloads' sizes are small.
    unsafe { Layout::from_size_align_unchecked(size, ALIGN) }
}

impl Contender for AnyHeap<SliceRegion<'_>> {
    fn take(&mut self, size: usize) -> NonNull<u8> {
        self.allocate(size, ALIGN).expect("out of memory")
    }

    unsafe fn give(&mut self, ptr: NonNull<u8>, _: usize) {
        // SAFETY: the block is live.
        unsafe { self.free(ptr) }.expect("a live block");
    }
}

impl Contender for Talc {
    fn take(&mut self, size: usize) -> NonNull<u8> {
        // SAFETY: no workload asks for 0 bytes.
        unsafe { self.allocate(layout(size)) }.expect("out of memory")
    }

    unsafe fn give(&mut self, ptr: NonNull<u8>, size: usize) {
        // SAFETY: the block is live and has this layout.
        unsafe { self.deallocate(ptr.as_ptr(), layout(size)) }
    }
}

impl Contender for Rlsf<'_> {
    fn take(&mut self, size: usize) -> NonNull<u8> {
        self.allocate(layout(size)).expect("out of memory")
    }

    unsafe fn give(&mut self, ptr: NonNull<u8>, _: usize) {
        // SAFETY: the block is live and has this alignment.
        unsafe { self.deallocate(ptr, ALIGN) }
    }
}

/// Runs a workload on a fresh heap in `memory`, and returns the nanoseconds per timed operation.
pub fn measure(name: &str, memory: &mut [MaybeUninit<u8>], workload: &Workload) -> f64 {
    match name {
        "talc" => {
            let mut heap = Talc::new(talc::source::Manual);
            // SAFETY: the memory is borrowed for as long as the heap lives.
            unsafe { heap.claim(memory.as_mut_ptr().cast(), memory.len()) }.expect("enough memory");
            time(&mut heap, workload)
        }
        "rlsf" => {
            let mut heap = Rlsf::new();
            heap.insert_free_block(memory);
            time(&mut heap, workload)
        }
        _ => {
            let spec = Spec::parse_live(name).unwrap_or_else(|error| panic!("{error}"));
            let heap = AnyHeap::new(&spec, SliceRegion::new(memory), Mode::Live);
            time(&mut heap.expect("enough memory"), workload)
        }
    }
}

fn time(heap: &mut impl Contender, workload: &Workload) -> f64 {
    let mut slots = vec![NonNull::dangling(); workload.slots];
    run(heap, &mut slots, &workload.setup);
    let start = cpu_nanoseconds();
    run(heap, &mut slots, &workload.timed);
    (cpu_nanoseconds() - start) / workload.timed.len() as f64
}

#[inline(never)]
fn run(heap: &mut impl Contender, slots: &mut [NonNull<u8>], ops: &[Op]) {
    for &op in ops {
        match op {
            Op::Allocate { slot, size } => slots[slot as usize] = heap.take(size as usize),
            // SAFETY: a workload frees only what it allocated, and only once.
            Op::Free { slot, size } => unsafe { heap.give(slots[slot as usize], size as usize) },
        }
    }
}

/// This thread's CPU time, which other processes disturb less than they do the wall clock.
fn cpu_nanoseconds() -> f64 {
    let mut now = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: `now` is a valid place for the result.
    unsafe { libc::clock_gettime(libc::CLOCK_THREAD_CPUTIME_ID, &mut now) };
    now.tv_sec as f64 * 1e9 + now.tv_nsec as f64
}

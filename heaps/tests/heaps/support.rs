//! A region that faults above its top, and a heap wrapper that speaks in offsets.

use std::ops::{Deref, DerefMut};
use std::ptr::{NonNull, null_mut};

use tracemalloc_heaps::{AnyHeap, BlockInfo, HEAPS, Heap, HeapError, Mode, Payload, Region, Spec};

use crate::valgrind;

const PAGE: usize = 4096;

/// A reservation like the one under a live program: pages above the top are inaccessible.
pub struct Reservation {
    base: NonNull<u8>,
    capacity: usize,
    top: usize,
    /// Growth past this fails, as it would when the kernel has no more memory.
    pub available: usize,
}

impl Reservation {
    pub fn new(capacity: usize) -> Self {
        let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE;
        // SAFETY: a new anonymous mapping affects nothing else.
        let base = unsafe { libc::mmap(null_mut(), capacity, libc::PROT_NONE, flags, -1, 0) };
        assert_ne!(base, libc::MAP_FAILED);
        Self { base: NonNull::new(base.cast()).unwrap(), capacity, top: 0, available: capacity }
    }

    fn move_top(&mut self, new_top: usize, protection: libc::c_int) {
        let [old, new] = [self.top, new_top].map(|top| top.next_multiple_of(PAGE));
        if old != new {
            let start = self.base.as_ptr().wrapping_add(old.min(new)).cast();
            // SAFETY: the range is part of this mapping.
            assert_eq!(unsafe { libc::mprotect(start, old.abs_diff(new), protection) }, 0);
        }
        let base = self.base.addr().get();
        valgrind::allow_unwritten(base + self.top.min(new_top)..base + new_top);
        valgrind::forbid(base + new_top..base + new);
        self.top = new_top;
    }
}

// SAFETY: the mapping is page-aligned, private, and accessible below the top.
unsafe impl Region for Reservation {
    fn base(&self) -> NonNull<u8> {
        self.base
    }

    fn capacity(&self) -> usize {
        self.capacity
    }

    fn grow(&mut self, new_top: usize) -> bool {
        assert!(self.top < new_top && new_top <= self.capacity);
        if new_top <= self.available {
            self.move_top(new_top, libc::PROT_READ | libc::PROT_WRITE);
        }
        self.top == new_top
    }

    fn shrink(&mut self, new_top: usize) {
        assert!(new_top < self.top);
        self.move_top(new_top, libc::PROT_NONE);
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        // SAFETY: the heap that used the mapping is gone.
        unsafe { libc::munmap(self.base.as_ptr().cast(), self.capacity) };
    }
}

/// A heap whose blocks are named by the offsets of their payloads.
pub struct TestHeap {
    heap: Box<AnyHeap<Reservation>>,
    base: NonNull<u8>,
}

impl TestHeap {
    pub fn new(spec: &str) -> Self {
        Self::over(spec, Mode::Replay, Reservation::new(1 << 30))
    }

    pub fn over(spec: &str, mode: Mode, region: Reservation) -> Self {
        let base = region.base();
        let heap = AnyHeap::new(&Spec::parse(spec).unwrap(), region, mode).unwrap();
        Self { heap: Box::new(heap), base }
    }

    pub fn pointer(&self, offset: usize) -> NonNull<u8> {
        NonNull::new(self.base.as_ptr().wrapping_add(offset)).unwrap()
    }

    fn offset(&self, ptr: NonNull<u8>) -> usize {
        ptr.addr().get() - self.base.addr().get()
    }

    pub fn try_new_block(&mut self, size: usize, align: usize) -> Option<usize> {
        self.heap.allocate(size, align).map(|ptr| self.offset(ptr))
    }

    pub fn new_block(&mut self, size: usize) -> usize {
        self.try_new_block(size, 1).unwrap()
    }

    pub fn try_delete(&mut self, offset: usize) -> Result<(), HeapError> {
        let ptr = self.pointer(offset);
        // SAFETY: the tests hold no references into blocks.
        unsafe { self.heap.free(ptr) }
    }

    pub fn delete(&mut self, offset: usize) {
        self.try_delete(offset).unwrap();
    }

    pub fn resize(&mut self, offset: usize, size: usize, align: usize) -> Option<usize> {
        let ptr = self.pointer(offset);
        // SAFETY: the tests hold no references into blocks.
        match unsafe { self.heap.reallocate(ptr, size, align, Payload::Copy) } {
            Ok(ptr) => Some(self.offset(ptr)),
            Err(HeapError::OutOfMemory) => None,
            Err(error) => panic!("{error} at {offset}"),
        }
    }

    pub fn info(&self, offset: usize) -> BlockInfo {
        // SAFETY: the tests are single-threaded.
        unsafe { self.heap.block_info(self.pointer(offset)) }.unwrap()
    }

    pub fn bytes(&mut self, offset: usize, len: usize) -> &mut [u8] {
        assert!(offset + len <= self.size());
        // SAFETY: the range is below the top, and the heap is idle while it is borrowed.
        unsafe { std::slice::from_raw_parts_mut(self.pointer(offset).as_ptr(), len) }
    }
}

impl Deref for TestHeap {
    type Target = AnyHeap<Reservation>;

    fn deref(&self) -> &Self::Target {
        &self.heap
    }
}

impl DerefMut for TestHeap {
    fn deref_mut(&mut self) -> &mut Self::Target {
        &mut self.heap
    }
}

/// Every heap that hands out pointers, and option sets that reach the remaining code.
pub fn all_specs() -> Vec<String> {
    let named = HEAPS.iter().filter(|heap| heap.runs_live()).map(|heap| format!("{}:", heap.name));
    let others = [
        "first-fit:order=lifo",
        "next-fit:order=fifo",
        "best-fit:order=lifo",
        "worst-fit:order=lifo",
        "first-fit:align=8,grow=100",
        "first-fit:merge=off",
        "first-fit:split=off",
        "symbian:order=fifo",
        "vheap:header=4,align=4,min_block=12",
        "best-fit:header=4,align=4,min_block=12",
        "tlsf:header=4,align=8,min_block=12",
        "segregated:min=128,max=256",
        "segregated:min=40,max=44",
        "segregated:header=16,max=512",
        "tlsf:min_block=48",
        "simple-segregated:classes=pow2-and-3",
        "simple-segregated:classes=pow2-and-3,grow=1000",
        "double-buddy:grow=1,start=100",
    ];
    named.chain(others.map(String::from)).collect()
}

/// Mostly small sizes, with a long tail.
pub fn random_size(random: &mut fastrand::Rng) -> usize {
    let most = [24, 24, 100, 100, 300, 300, 2000, 12_000][random.usize(..8)];
    random.usize(..=most)
}

/// `HEAP_SEEDS=100 cargo test` searches for longer.
pub fn seeds() -> std::ops::Range<u64> {
    0..std::env::var("HEAP_SEEDS").map_or(2, |count| count.parse().unwrap())
}

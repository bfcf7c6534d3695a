//! Double frees, stray pointers and overruns are reported.

use std::ptr::NonNull;

use tracemalloc_heaps::{Heap, HeapError, Mode, Payload};

use crate::support::{Reservation, TestHeap, all_specs};

fn live_heaps() -> impl Iterator<Item = TestHeap> {
    let announce = |spec: &String| println!("{spec}");
    let specs = all_specs().into_iter().inspect(announce);
    specs.map(|spec| TestHeap::over(&spec, Mode::Live, Reservation::new(1 << 26)))
}

#[test]
fn a_double_free_is_caught_after_merging_and_trimming() {
    for mut heap in live_heaps() {
        let requests = [(100, 1), (100, 1), (100, 1), (100, 256), (2 << 20, 1), (2 << 20, 1)];
        let blocks = requests.map(|(size, align)| heap.try_new_block(size, align).unwrap());
        let order = [0, 2, 1, 3, 5, 4].map(|index| blocks[index]);
        for (count, &block) in order.iter().enumerate() {
            heap.delete(block);
            for &freed in &order[..=count] {
                assert_eq!(heap.try_delete(freed), Err(HeapError::DoubleFree));
                let ptr = heap.pointer(freed);
                // SAFETY: nothing uses the block.
                let resized = unsafe { heap.reallocate(ptr, 10, 1, Payload::Copy) };
                assert_eq!(resized, Err(HeapError::DoubleFree));
                assert!(heap.contains(ptr.as_ptr()));
            }
            heap.check().unwrap();
        }
    }
}

#[test]
fn pointers_that_were_never_handed_out_are_refused() {
    for mut heap in live_heaps() {
        let block = heap.new_block(1000);
        for fill in [0, 1, 0x41, 0xff] {
            heap.bytes(block, 1000).fill(fill);
            for offset in (block + 1..block + 1000).chain([0, 1 << 25, 1 << 40]) {
                assert_eq!(heap.try_delete(offset), Err(HeapError::InvalidPointer));
            }
        }
        let foreign = NonNull::from(&0u128).cast();
        assert!(!heap.contains(foreign.as_ptr()));
        // SAFETY: the heap does not touch a pointer outside its region.
        assert_eq!(unsafe { heap.free(foreign) }, Err(HeapError::InvalidPointer));
        heap.delete(block);
    }
}

#[test]
fn check_finds_a_write_past_the_end_of_a_block() {
    for mut heap in live_heaps() {
        let lowest = [100; 3].map(|size| heap.new_block(size)).into_iter().min().unwrap();
        let end = lowest + heap.info(lowest).usable;
        heap.bytes(end, 8).fill(b'A');
        assert_eq!(heap.check().unwrap_err().offset, end);
    }
}

#[test]
fn check_finds_a_write_to_a_freed_block() {
    for spec in ["first-fit", "next-fit", "best-fit:order=lifo", "segregated", "symbian", "buddy"] {
        let mut heap = TestHeap::new(spec);
        let blocks = [100; 12].map(|size| heap.new_block(size));
        blocks.iter().step_by(2).for_each(|&block| heap.delete(block));
        let header = heap.header_size();
        heap.bytes(blocks[2] - header + 8, 24).fill(0x10);
        assert!(heap.check().is_err(), "{spec}");
    }
}

#[test]
#[cfg(debug_assertions)]
#[should_panic = "outside the heap"]
fn a_debug_build_does_not_follow_a_damaged_link_above_the_top() {
    let mut heap = TestHeap::new("tlsf:grow=1");
    let blocks = [100; 4].map(|size| heap.new_block(size));
    heap.delete(blocks[1]);
    let above_the_top = (heap.size() + 64).next_multiple_of(16) as u64;
    heap.bytes(blocks[1], 8).copy_from_slice(&above_the_top.to_ne_bytes());
    heap.new_block(100);
    heap.new_block(100);
}

#[test]
#[ignore = "is meant to fail under Valgrind: tools/memcheck.sh --ignored one_byte_above"]
fn a_write_one_byte_above_the_top() {
    let mut heap = TestHeap::new("tlsf:grow=1");
    heap.new_block(100);
    assert!(heap.size() < 4096);
    // SAFETY: the byte is in the same page as the heap, so it is mapped, and nothing uses it.
    unsafe { heap.pointer(heap.size()).write_volatile(1) };
}

//! Worked examples of what sets each policy and preset apart.

use tracemalloc_heaps::{Heap, Mode, POLICY_ONLY_SCALE, Payload};

use crate::support::{Reservation, TestHeap, all_specs};

fn footprints<const N: usize>(spec: &str, requests: [usize; N]) -> [usize; N] {
    let mut heap = TestHeap::new(spec);
    requests.map(|request| {
        let payload = heap.new_block(request);
        heap.info(payload).footprint
    })
}

#[test]
fn requests_are_rounded_as_each_layout_says() {
    let requests = [0, 9, 25, 100];
    assert_eq!(footprints("first-fit", requests), [32, 32, 48, 112]);
    assert_eq!(footprints("symbian", requests), [12, 16, 32, 104]);
    assert_eq!(footprints("myheap", requests), [12, 20, 36, 108]);
    assert_eq!(footprints("static-array", requests), [20, 28, 44, 116]);
    assert_eq!(footprints("naive", requests), [16, 24, 40, 112]);
    let requests = [16, 17, 33, 49, 81, 5000];
    for spec in ["buddy", "simple-segregated"] {
        assert_eq!(footprints(spec, requests), [32, 64, 64, 128, 128, 8192]);
    }
    for spec in ["double-buddy", "simple-segregated:classes=pow2-and-3"] {
        assert_eq!(footprints(spec, requests), [32, 48, 64, 96, 128, 6144]);
    }
}

#[test]
fn policy_only_costs_nothing_for_headers_or_alignment() {
    for spec in ["first-fit", "symbian", "myheap", "segregated", "tlsf", "static-array"] {
        let spec = format!("{spec}:limit=1000");
        let mut heap = TestHeap::over(&spec, Mode::PolicyOnly, Reservation::new(1 << 20));
        for size in [2, 3, 7, 988] {
            let request = heap.policy_only_request(size);
            let payload = heap.new_block(request);
            assert_eq!(heap.info(payload).footprint, size * POLICY_ONLY_SCALE);
        }
        assert_eq!((heap.size() / POLICY_ONLY_SCALE, heap.largest_allocatable()), (1000, 0));
    }
}

#[test]
fn a_free_top_goes_back_from_two_growth_steps() {
    let mut heap = TestHeap::new("symbian");
    let [first, second] = [4092, 4092].map(|size| heap.new_block(size));
    heap.delete(second);
    assert_eq!(heap.size(), 8192);
    heap.delete(first);
    assert_eq!(heap.size(), 0);

    let only = heap.new_block(100);
    heap.delete(only);
    assert_eq!((heap.size(), heap.trim(), heap.size()), (4096, 4096, 0));
}

#[test]
fn static_array_lowers_its_top_with_the_last_block() {
    let mut heap = TestHeap::new("static-array");
    let [_, middle, last] = [4, 8, 12].map(|size| heap.new_block(size));
    heap.delete(middle);
    assert_eq!(heap.size(), 20 + 24 + 28);
    heap.delete(last);
    assert_eq!(heap.size(), 20);
}

#[test]
fn naive_never_splits_or_merges() {
    let mut heap = TestHeap::new("naive");
    let [first, second] = [96, 96].map(|size| heap.new_block(size));
    heap.delete(second);
    heap.delete(first);
    assert_eq!((heap.size(), heap.stats().holes), (208, 2));
    assert_eq!((heap.new_block(104), heap.size()), (208 + 8, 208 + 112));
    assert_eq!((heap.new_block(1), heap.info(first).usable), (first, 96));
}

#[test]
fn vheap_places_by_the_size_of_the_hole() {
    // Blocks start at 8 and have 8-byte headers, so an empty heap's first payload is at 16.
    let place = |hole: usize, size| {
        let mut heap = TestHeap::new(&format!("vheap:small_break=128,start={}", hole + 16));
        let payload = heap.new_block(size);
        (payload, heap.info(payload).footprint)
    };
    assert_eq!(place(2048, 56), (16 + (2048 - 64) / 2, 64));
    assert_eq!(place(1024, 56), (16, 64));
    assert_eq!(place(112, 56), (16, 112));
}

#[test]
fn vheap_slides_only_when_just_the_left_neighbour_is_free() {
    let mut heap = TestHeap::new("vheap:start=1000");
    let [left, block, right, _] = [200; 4].map(|size| heap.new_block(size));
    heap.bytes(block, 200).fill(7);
    heap.delete(left);
    assert_eq!(heap.resize(block, 100, 1), Some(left));
    assert_eq!(heap.bytes(left, 100), [7; 100]);
    assert_eq!(heap.new_block(296), left + 112);

    heap.delete(left);
    heap.delete(right);
    assert_eq!(heap.resize(left + 112, 10, 1), Some(left + 112));
}

#[test]
fn buddies_merge_only_with_their_own_other_half() {
    let mut heap = TestHeap::new("buddy");
    let blocks = [1000; 4].map(|size| heap.new_block(size));
    assert_eq!(blocks, [0, 1024, 2048, 3072].map(|start| start + 16));
    heap.delete(blocks[1]);
    heap.delete(blocks[2]);
    assert_eq!((heap.stats().holes, heap.stats().largest_free), (2, 1024));
    heap.delete(blocks[0]);
    assert_eq!((heap.stats().holes, heap.stats().largest_free), (2, 2048));

    let large = heap.new_block(10_000);
    assert_eq!((large, heap.size()), (16384 + 16, 32768));
    heap.delete(large);
    assert_eq!(heap.size(), 4096);
}

#[test]
fn simple_segregated_never_reuses_a_page_for_another_class() {
    let mut heap = TestHeap::new("simple-segregated");
    let small = heap.new_block(10);
    heap.delete(small);
    assert_eq!((heap.new_block(40), heap.size()), (4096 + 16, 8192));
    assert_eq!(heap.new_block(10), small);
}

#[test]
fn tlsf_passes_over_a_hole_that_fits_only_by_luck() {
    let mut heap = TestHeap::new("tlsf");
    let [hole, _] = [1032, 10].map(|size| heap.new_block(size));
    heap.delete(hole);
    assert_ne!(heap.new_block(1032), hole);
    assert_eq!(heap.new_block(1016), hole);
}

#[test]
fn a_skipped_payload_is_not_copied() {
    for spec in all_specs() {
        let mut heap = TestHeap::new(&spec);
        let [block, _] = [500, 5000].map(|size| heap.new_block(size));
        heap.bytes(block, 500).fill(7);
        let ptr = heap.pointer(block);
        // SAFETY: the block is live, and the new one reaches past that byte.
        let byte = unsafe { heap.reallocate(ptr, 50_000, 1, Payload::Skip).unwrap().add(250) };
        // Nothing has written the byte, but a new mapping holds zeroes.
        crate::valgrind::allow(byte.addr().get()..byte.addr().get() + 1);
        // SAFETY: the byte is in the new block.
        assert_eq!(unsafe { byte.read() }, 0, "{spec}");
    }
}

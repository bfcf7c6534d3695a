//! Limits of size, address space and stack.

use std::mem::MaybeUninit;

use tracemalloc_heaps::{AnyHeap, BuildError, Heap, Mode, SliceRegion, Spec};

use crate::support::{Reservation, TestHeap, all_specs};

#[test]
fn absurd_requests_fail_and_change_nothing() {
    for spec in all_specs() {
        let mut heap = TestHeap::new(&spec);
        let block = heap.new_block(10);
        let before = heap.stats();
        for size in (31..64).flat_map(|bit| [(1 << bit) - 9, 1 << bit]).chain([usize::MAX]) {
            for align in [1, 4096, 1 << 63] {
                assert_eq!(heap.try_new_block(size, align), None, "{spec}");
                assert_eq!(heap.resize(block, size, align), None, "{spec}");
            }
        }
        for align in [0, 3, 48, 1 << 60, usize::MAX] {
            assert_eq!(heap.try_new_block(1, align), None, "{spec}");
        }
        assert_eq!(heap.stats(), before, "{spec}");
    }
}

#[test]
fn absurd_options_give_a_working_heap_or_an_error() {
    let most = usize::MAX;
    for mode in [Mode::Live, Mode::Replay, Mode::PolicyOnly] {
        let heaps = all_specs().into_iter().map(|spec| format!("{spec},grow={most},limit={most}"));
        for spec in heaps
            .chain([format!("segregated:min={most},max={most}"), format!("segregated:min={most}")])
        {
            let mut heap = TestHeap::over(&spec, mode, Reservation::new(1 << 25));
            let block = heap.new_block(100_000);
            heap.delete(block);
            heap.check().unwrap();
        }
        let build = |text| AnyHeap::new(&Spec::parse(text).unwrap(), Reservation::new(4096), mode);
        assert_eq!(build("tlsf:start=1M").unwrap_err(), BuildError::StartDoesNotFit);
        assert_eq!(build("segregated:max=1M").unwrap_err(), BuildError::TooManyLists);
        assert_eq!(build("compacting").unwrap_err(), BuildError::NeedsHandles);
    }
}

#[test]
fn the_largest_allocatable_size_is_exact() {
    for spec in all_specs() {
        let mut heap = TestHeap::new(&format!("{spec},limit=50001"));
        let blocks = [3000, 10, 7000, 10].map(|size| heap.new_block(size));
        heap.delete(blocks[0]);
        heap.delete(blocks[2]);
        while let largest @ 1.. = heap.largest_allocatable() {
            assert_eq!(heap.try_new_block(largest + 1, 1), None, "{spec}");
            heap.new_block(largest);
        }
        assert_eq!(heap.try_new_block(0, 1), None, "{spec}");
        assert!(heap.size() <= 50_001);
    }
}

#[test]
fn a_region_that_refuses_to_grow_is_out_of_memory() {
    for spec in all_specs() {
        let mut region = Reservation::new(1 << 30);
        region.available = 2 << 20;
        let mut heap = TestHeap::over(&spec, Mode::Live, region);
        let block = heap.new_block(100);
        assert_eq!(heap.try_new_block(3 << 20, 1), None, "{spec}");
        assert_eq!(heap.resize(block, 3 << 20, 1), None, "{spec}");
        heap.new_block(100_000);
        heap.check().unwrap();
    }
}

#[test]
fn dalvik_grows_past_its_soft_limit_once_that_is_raised() {
    let mut heap = TestHeap::new("dalvik:soft_limit=2M");
    assert_eq!(heap.size(), 1 << 20);
    assert_eq!(heap.try_new_block(3 << 20, 1), None);
    assert_eq!(heap.set_soft_limit(usize::MAX), 16 << 20);
    let block = heap.new_block(3 << 20);
    assert_eq!(heap.try_new_block(13 << 20, 1), None);
    heap.delete(block);
    assert_eq!(heap.size(), 1 << 20);
}

#[test]
fn live_heaps_pass_4_gib_and_narrow_ones_stop_there() {
    for spec in all_specs() {
        let spec = format!("{spec},limit=200G,grow=1M");
        let mut heap = TestHeap::over(&spec, Mode::Live, Reservation::new(200 << 30));
        let blocks = [5 << 30, 100, 5 << 30, 100, 100].map(|size| heap.new_block(size));
        assert!(heap.size() > 10 << 30 && heap.info(blocks[2]).usable >= 5 << 30, "{spec}");
        for block in blocks {
            heap.delete(block);
            heap.check().unwrap();
        }
    }
    let mut heap = TestHeap::over("symbian", Mode::Replay, Reservation::new(8 << 30));
    heap.new_block(3 << 30);
    assert_eq!(heap.try_new_block(1 << 30, 1), None);
}

#[test]
fn tiny_and_misaligned_arrays_are_never_overrun() {
    for spec in all_specs() {
        let spec = Spec::parse(&format!("{spec},start=0")).unwrap();
        for len in 0..100 {
            let mut memory = [MaybeUninit::new(0xAA); 128];
            let region = SliceRegion::new(&mut memory[3..3 + len]);
            let mut heap = AnyHeap::new(&spec, region, Mode::Replay).unwrap();
            while let Some(block) = heap.allocate(5, 1) {
                // SAFETY: the block has five bytes.
                unsafe { block.write_bytes(0, 5) };
            }
            heap.check().unwrap();
            let mut outside = memory[..3].iter().chain(&memory[3 + len..]);
            // SAFETY: the whole array was initialised.
            assert!(outside.all(|byte| unsafe { byte.assume_init() } == 0xAA));
        }
    }
}

/// Holes of rising size at rising addresses turn a careless tree into a list.
#[test]
fn many_holes_need_little_stack() {
    for spec in all_specs() {
        let mut memory = Vec::with_capacity(256 << 20);
        let region = SliceRegion::new(memory.spare_capacity_mut());
        let spec = Spec::parse(&format!("{spec},limit=256M")).unwrap();
        let mut slot = Box::new_uninit();
        let work = move || {
            let heap = AnyHeap::new_in(&mut slot, &spec, region, Mode::Live).unwrap();
            let allocate = |heap: &mut AnyHeap<_>, n: usize| heap.allocate(n / 32, 1).unwrap();
            let blocks: Vec<_> = (0..40_000).map(|n| allocate(heap, n)).collect();
            for &block in blocks.iter().step_by(2) {
                // SAFETY: each block is freed once.
                unsafe { heap.free(block).unwrap() };
            }
            heap.check().unwrap();
            (0..10_000).rev().for_each(|n| _ = allocate(heap, 4 * n));
            heap.check().unwrap();
        };
        let thread = std::thread::Builder::new().stack_size(16 << 10);
        std::thread::scope(|scope| thread.spawn_scoped(scope, work).unwrap().join().unwrap());
    }
}

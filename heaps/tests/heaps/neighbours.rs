//! Freeing a block between every combination of absent, free and used neighbours.

use tracemalloc_heaps::{Heap, HeapError, Stats};

use crate::support::TestHeap;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Neighbour {
    Absent,
    Free,
    Used,
}

use Neighbour::*;

/// Fills a heap of fixed size exactly with the block and its neighbours, and frees them.
fn free_between(name: &str, padding: usize, block: usize, sides: [Neighbour; 2]) {
    println!("{name}, {block}-byte blocks, {sides:?}");
    let count = |kind| sides.iter().filter(|&&side| side == kind).count();
    let size = padding + (3 - count(Absent)) * block;
    let mut heap = TestHeap::new(&format!("{name},start={size},limit={size}"));
    let request = block - heap.header_size();
    let [left, middle, right] =
        [sides[0], Used, sides[1]].map(|kind| (kind != Absent).then(|| heap.new_block(request)));
    assert_eq!(heap.stats().free_bytes, 0);
    for (payload, _) in [left, right].into_iter().zip(sides).filter(|&(_, kind)| kind == Free) {
        heap.delete(payload.unwrap());
    }

    heap.delete(middle.unwrap());

    heap.check().unwrap();
    let merged = (1 + count(Free)) * block;
    assert_eq!(heap.stats(), Stats { size, free_bytes: merged, largest_free: merged, holes: 1 });
    assert_eq!(heap.try_delete(middle.unwrap()), Err(HeapError::DoubleFree));
    let start = if sides[0] == Free { left } else { middle };
    assert_eq!(heap.try_new_block(merged - heap.header_size(), 1), start);
}

#[test]
fn all_nine_combinations_leave_one_hole() {
    let heaps = [
        ("first-fit:", 16, 32),
        ("first-fit:order=lifo", 16, 32),
        ("next-fit:order=fifo", 16, 32),
        ("best-fit:", 16, 32),
        ("worst-fit:", 16, 32),
        ("segregated:", 16, 32),
        ("tlsf:", 16, 32),
        ("symbian:", 0, 12),
        ("myheap:", 0, 12),
        ("static-array:", 0, 20),
    ];
    for (name, padding, min_block) in heaps {
        for block in [min_block, 208, 2048] {
            for left in [Absent, Free, Used] {
                for right in [Absent, Free, Used] {
                    free_between(name, padding, block, [left, right]);
                }
            }
        }
    }
}

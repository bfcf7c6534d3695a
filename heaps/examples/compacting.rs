//! A message queue in 32 KiB on which first fit runs out of memory and the compacting heap does not.
//!
//! Each round fills the memory with messages and keeps one in eight. The next round's messages are
//! twice as large, and do not fit between the survivors unless those can move.
//!
//! `cargo run -p tracemalloc-heaps --example compacting`

use std::error::Error;
use std::mem::MaybeUninit;

use tracemalloc_heaps::{
    AnyHeap, CompactingHeap, CompactingVariant, Compaction, Heap, Mode, SliceRegion, Spec,
};

const MEMORY: usize = 32 * 1024;
const BYTES_PER_ROUND: usize = 14 * 1024;
const MESSAGE_SIZES: [usize; 4] = [64, 512, 4096, 14 * 1024];

fn is_kept(message: usize) -> bool {
    message.is_multiple_of(8)
}

/// Returns whether all rounds completed.
fn first_fit(memory: &mut [MaybeUninit<u8>]) -> Result<bool, Box<dyn Error>> {
    let mut heap = AnyHeap::new(&Spec::parse("first-fit")?, SliceRegion::new(memory), Mode::Live)?;
    for size in MESSAGE_SIZES {
        let messages = (0..BYTES_PER_ROUND / size).map(|_| heap.allocate(size, 8));
        let Some(messages) = messages.collect::<Option<Vec<_>>>() else {
            let (stats, largest) = (heap.stats(), heap.largest_allocatable());
            let free = stats.free_bytes + MEMORY - stats.size;
            println!(
                "first-fit:  no room for {size} bytes; {free} are free, {largest} in one piece"
            );
            return Ok(false);
        };
        for (_, &message) in messages.iter().enumerate().filter(|&(n, _)| !is_kept(n)) {
            // SAFETY: the message is live, and is not used again.
            unsafe { heap.free(message)? };
        }
    }
    Ok(true)
}

fn compacting(memory: &mut [MaybeUninit<u8>]) -> Result<(), Box<dyn Error>> {
    let heap = CompactingHeap::new(memory, CompactingVariant::OnOutOfMemory);
    let mut kept = Vec::new();
    for size in MESSAGE_SIZES {
        let messages = (0..BYTES_PER_ROUND / size).map(|_| heap.allocate(size, 8));
        for (n, message) in messages.collect::<Result<Vec<_>, _>>()?.into_iter().enumerate() {
            if is_kept(n) {
                heap.lock(message)?.fill(n as u8);
                kept.push((message, n as u8));
            } else {
                heap.free(message)?;
            }
        }
        // Idle time: tidy up in slices of about 1 KiB, between which other work could run.
        while heap.compact_while(|moved| moved < 1024) == Compaction::Paused {}
    }
    for &(message, fill) in &kept {
        assert!(heap.lock(message)?.iter().all(|&byte| byte == fill));
    }
    let (count, moved) = (kept.len(), heap.stats().bytes_moved);
    println!("compacting: all rounds done; {count} messages intact after moving {moved} bytes");
    Ok(())
}

fn main() -> Result<(), Box<dyn Error>> {
    let mut memory = [MaybeUninit::uninit(); MEMORY];
    assert!(!first_fit(&mut memory)?, "first fit was expected to run out of memory");
    compacting(&mut memory)
}

#[test]
fn only_the_compacting_heap_survives() {
    main().unwrap();
}

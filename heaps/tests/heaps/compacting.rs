//! The compacting heap: contents survive, locked blocks stay put, stale handles are caught.

use std::mem::MaybeUninit;

use fastrand::Rng;
use tracemalloc_heaps::CompactingVariant::{self, Never, OnOutOfMemory, SmallHandles};
use tracemalloc_heaps::{CompactingHeap, Compaction, Guard, Handle, HandleError};

use crate::support::{random_size, seeds};

const VARIANTS: [CompactingVariant; 3] = [Never, OnOutOfMemory, SmallHandles];

fn buffer(len: usize) -> Vec<MaybeUninit<u8>> {
    vec![MaybeUninit::new(0xEE); len]
}

fn offset(heap: &CompactingHeap, handle: Handle) -> usize {
    heap.locate(handle).unwrap().0
}

struct Client<'heap> {
    handle: Handle,
    contents: Vec<u8>,
    align: usize,
    /// The lock, and where the block was when it was taken.
    lock: Option<(Guard<'heap>, usize)>,
}

impl Client<'_> {
    fn verify(&self, heap: &CompactingHeap) {
        let compare = |bytes: &[u8]| {
            assert_eq!((bytes, bytes.as_ptr().addr() % self.align), (&self.contents[..], 0));
        };
        match &self.lock {
            Some((guard, locked_at)) => {
                assert_eq!(offset(heap, self.handle), *locked_at, "a locked block moved");
                compare(guard);
            }
            None => compare(&heap.lock(self.handle).unwrap()),
        }
    }
}

fn allocate<'heap>(heap: &CompactingHeap, random: &mut Rng, pins: bool) -> Option<Client<'heap>> {
    let len = random_size(random) / 4;
    let align = 1 << random.u32(..if pins { 8 } else { 4 });
    let promised = heap.largest_allocatable();
    let Ok(handle) = heap.allocate(len, align) else {
        assert!(len > promised || promised == 0 || align > 8);
        return None;
    };
    let mut bytes = heap.lock(handle).unwrap();
    assert!(bytes.len() == len && bytes.iter().all(|&byte| byte == 0));
    random.fill(&mut bytes);
    Some(Client { handle, contents: bytes.to_vec(), align, lock: None })
}

/// Without `pins` no block is locked or strictly aligned, so compaction must be perfect.
fn run(variant: CompactingVariant, pins: bool, seed: u64) {
    let mut memory = buffer(30_001);
    let heap = CompactingHeap::new(&mut memory[1..], variant);
    let (mut random, mut clients) = (Rng::with_seed(seed), Vec::<Client>::new());
    for _ in 0..6000 {
        let compactions = heap.stats().compactions;
        let (dice, pick) = (random.u32(..100), random.usize(..clients.len().max(1)));
        match (dice, clients.get_mut(pick)) {
            (0..40, _) | (_, None) => clients.extend(allocate(&heap, &mut random, pins)),
            (40..50, Some(client)) if pins && client.lock.is_none() => {
                client.lock =
                    Some((heap.lock(client.handle).unwrap(), offset(&heap, client.handle)));
            }
            (40..85, Some(client)) if client.lock.is_some() => {
                assert_eq!(heap.free(client.handle), Err(HandleError::Locked));
                client.lock = None;
            }
            (40..85, Some(client)) if dice % 3 == 0 => {
                let len = random_size(&mut random) / 4;
                if heap.reallocate(client.handle, len).is_ok() {
                    client.contents.resize(len, 0);
                }
            }
            (40..85, Some(client)) => {
                client.verify(&heap);
                heap.free(clients.swap_remove(pick).handle).unwrap();
            }
            (85..99, _) => _ = heap.compact_while(|_| random.u32(..8) > 0),
            _ => {
                heap.compact();
                assert!(pins || heap.stats().holes == 0);
                assert!(pins || heap.largest_allocatable() == heap.largest_once_compacted());
            }
        }
        heap.check().unwrap();
        if heap.stats().compactions > compactions {
            clients.iter().for_each(|client| client.verify(&heap));
        }
    }
    assert!(heap.stats().bytes_moved > 100_000);
    for handle in clients.into_iter().map(|client| client.handle) {
        heap.free(handle).unwrap();
    }
    heap.compact();
    assert_eq!((heap.stats().holes, heap.stats().blocks), (0, 0));
}

#[test]
fn contents_survive_and_locked_blocks_never_move() {
    for (variant, seed) in seeds().flat_map(|seed| VARIANTS.map(|variant| (variant, seed))) {
        println!("{variant:?} with seed {seed}");
        run(variant, true, seed);
        run(variant, false, seed);
    }
}

#[test]
fn the_variants_differ_in_compaction_and_handle_size() {
    let outcomes = VARIANTS.map(|variant| {
        let mut memory = buffer(1200);
        let heap = CompactingHeap::new(&mut memory, variant);
        let handles: Vec<_> = std::iter::from_fn(|| heap.allocate(8, 1).ok()).collect();
        handles.iter().step_by(2).for_each(|&handle| heap.free(handle).unwrap());
        (handles.len(), heap.allocate(300, 1).is_ok(), heap.stats().compactions)
    });
    assert_eq!(outcomes, [(1200 / 24, false, 0), (1200 / 24, true, 1), (1200 / 20, true, 1)]);
}

#[test]
fn a_later_block_fills_the_gap_before_a_locked_one() {
    let mut memory = buffer(4096);
    let heap = CompactingHeap::new(&mut memory, Never);
    let [gap, pinned, large, small] = [96, 8, 200, 96].map(|len| heap.allocate(len, 1).unwrap());
    let _pin = heap.lock(pinned).unwrap();
    heap.free(gap).unwrap();
    heap.compact();
    assert_eq!([small, pinned, large].map(|handle| offset(&heap, handle)), [8, 112, 128]);
    let stats = heap.stats();
    assert_eq!((stats.holes, stats.bytes_moved, stats.size), (0, 104, 328 + 4 * 8));
}

#[test]
fn a_budget_pauses_compaction_and_the_next_call_resumes_it() {
    let mut memory = buffer(20_000);
    let heap = CompactingHeap::new(&mut memory, Never);
    let handles = [92; 101].map(|len| heap.allocate(len, 1).unwrap());
    heap.free(handles[0]).unwrap();
    for slice in 1..=10 {
        assert_eq!(heap.compact_while(|moved| moved < 1000), Compaction::Paused);
        assert_eq!(heap.stats().bytes_moved, slice * 10 * 104);
    }
    assert_eq!(heap.compact_while(|moved| moved < 1000), Compaction::Finished);
    assert_eq!(heap.stats().holes, 0);
}

#[test]
fn check_finds_a_write_to_a_freed_block() {
    // The last pair leads from the hole to itself.
    for links in [[0x7fff_fff0, u32::MAX], [3, u32::MAX], [u32::MAX, 0x7fff_fff0], [0, 0]] {
        let mut memory = buffer(4096);
        let heap = CompactingHeap::new(&mut memory, Never);
        let [freed, _] = [100; 2].map(|len| heap.allocate(len, 1).unwrap());
        let stale = heap.lock_raw(freed).unwrap();
        // SAFETY: there is no guard, and the write stays inside the buffer.
        unsafe {
            heap.unlock_raw(freed).unwrap();
            heap.free(freed).unwrap();
            stale.cast().write(links);
        }
        assert_eq!(heap.check().unwrap_err().problem, "the lists and the holes differ");
    }
}

#[test]
fn misuse_is_refused() {
    for variant in VARIANTS {
        let mut memory = buffer(4096);
        let heap = CompactingHeap::new(&mut memory, variant);
        let stale = heap.allocate(10, 1).unwrap();
        heap.free(stale).unwrap();
        for _ in 0..100 {
            let reused = heap.allocate(10, 1).unwrap();
            assert_eq!(heap.free(stale), Err(HandleError::Stale));
            assert_eq!(heap.lock(stale).unwrap_err(), HandleError::Stale);
            heap.free(Handle::from_bits(reused.to_bits())).unwrap();
        }
        assert_eq!(heap.free(Handle::from_bits(u64::MAX)), Err(HandleError::Stale));
        assert_eq!(heap.allocate(usize::MAX, 1), Err(HandleError::OutOfMemory));
        assert_eq!(heap.allocate(1, 3), Err(HandleError::BadAlignment));

        let handle = heap.allocate(10, 1).unwrap();
        assert_eq!(heap.reallocate(handle, usize::MAX), Err(HandleError::OutOfMemory));
        heap.lock_raw(handle).unwrap();
        assert_eq!(heap.lock(handle).unwrap_err(), HandleError::Locked);
        assert_eq!(heap.reallocate(handle, 20), Err(HandleError::Locked));
        // SAFETY: the pointer was dropped, and there is no guard.
        let unlocks = [(); 2].map(|()| unsafe { heap.unlock_raw(handle) });
        assert_eq!(unlocks, [Ok(()), Err(HandleError::NotLocked)]);
    }
    assert_eq!(CompactingHeap::new(&mut [], Never).allocate(0, 1), Err(HandleError::OutOfMemory));
}

//! The walk of a made-up main arena, for what a real process cannot be made to show.

use tracemalloc_glibc::BINS;

use super::*;
use crate::snapshot::image::{Mapping, PAGE};

const DATA: Range<u64> = 0x10000..0x11000;
const HEAP: Range<u64> = 0x11000..0x19000;
const SIZE: u64 = 128;
const CHUNKS: u64 = 200;

struct MadeUp {
    mappings: [Mapping; 1],
    bytes: Vec<u8>,
    swapped: Range<u64>,
}

impl Image for MadeUp {
    fn mappings(&self) -> &[Mapping] {
        &self.mappings
    }

    fn read(&self, address: u64, buffer: &mut [u8]) -> usize {
        let is_there = |at: &u64| (DATA.start..HEAP.end).contains(at) && !self.swapped.contains(at);
        let bytes = (address..).take_while(is_there).map(|at| self.bytes[at as usize]);
        buffer.iter_mut().zip(bytes).map(|(slot, byte)| *slot = byte).count()
    }
}

fn start_of(chunk: u64) -> u64 {
    HEAP.start + chunk * SIZE
}

impl MadeUp {
    fn new() -> MadeUp {
        let range = DATA.start..HEAP.end;
        let mappings = [Mapping { range, readable: true, writable: true, ..Mapping::default() }];
        let mut image = MadeUp { mappings, bytes: vec![0; HEAP.end as usize], swapped: 0..0 };
        let (fields, len) = (&Layout::of(Version(31)).unwrap().arena, HEAP.end - HEAP.start);
        let field = |offset: usize| DATA.start + offset as u64;
        for bin in (1..=BINS).map(|number| field(fields.bin(number))) {
            image.set(bin + 16, bin).set(bin + 24, bin);
        }
        image.set(field(fields.next), DATA.start).set(field(fields.top), start_of(CHUNKS));
        image.set(field(fields.system_mem), len).set(field(fields.max_system_mem), len);
        (0..CHUNKS).for_each(|chunk| _ = image.set(start_of(chunk) + 8, SIZE | 1));
        image.set(start_of(CHUNKS) + 8, (HEAP.end - start_of(CHUNKS)) | 1);
        image
    }

    fn set(&mut self, address: u64, word: u64) -> &mut MadeUp {
        self.bytes[address as usize..][..8].copy_from_slice(&word.to_le_bytes());
        self
    }

    fn heap(&self) -> Option<Heap> {
        let readable = [0..self.swapped.start, self.swapped.end..HEAP.end].into_iter().collect();
        let mut heap = Heap::read(self, &readable, DATA, Version(31))?;
        heap.find_cached();
        Some(heap)
    }
}

#[test]
fn a_swapped_page_counts_as_in_use_and_hides_nothing_else() {
    let swapped = HEAP.start + PAGE..HEAP.start + 2 * PAGE;
    let heap = MadeUp { swapped: swapped.clone(), ..MadeUp::new() }.heap().unwrap();
    assert!(heap.ranges_of(State::Absent).iter().eq([swapped]));
    assert_eq!(heap.ranges_of(State::InUse).bytes(), CHUNKS * SIZE - PAGE);
    assert!(heap.warnings()[0].starts_with("4.00 KiB of the heap is swapped out"));
}

#[test]
fn a_circle_in_a_fastbin_ends() {
    let mut image = MadeUp::new();
    image.set(DATA.start + 16 + 8 * (SIZE / 16 - 2), start_of(3));
    image.set(start_of(3) + 16, start_of(9)).set(start_of(9) + 16, start_of(3));
    assert_eq!(image.heap().unwrap().ranges_of(State::Cached).bytes(), 2 * SIZE);
}

#[test]
fn blocks_stay_apart_and_inside_the_heap_whatever_is_overwritten() {
    for seed in 0..300 {
        let (mut image, mut rng) = (MadeUp::new(), fastrand::Rng::with_seed(seed));
        for _ in 0..seed % 40 {
            let place =
                [start_of(rng.u64(..=CHUNKS)) + 8 * rng.u64(..3), DATA.start + 8 * rng.u64(..14)];
            let word = [rng.u64(..) >> rng.u32(..64), rng.u64(..300), start_of(rng.u64(..300))];
            image.set(place[usize::from(rng.u8(..20) == 0)], word[rng.usize(..3)]);
        }
        let Some(heap) = image.heap() else { continue };
        let end =
            heap.blocks().filter(|block| block.arena.is_some()).fold(DATA.start, |end, block| {
                assert!(block.address - 16 >= end, "seed {seed}");
                block.address - 16 + block.allocated
            });
        assert!(end <= HEAP.end, "seed {seed}");
    }
}

//! A small core file with a sound heap, in which the input overwrites any words.

#![no_main]

use tracemalloc_glibc::{BINS, HEAP_SPAN, Layout, Version};

const PAGE: u64 = 4096;
/// libc's variables, the program break, a second arena's heap, and a mapped block.
const AREAS: [u64; 4] = [0x10_0000, 0x20_0000, HEAP_SPAN as u64, 0x7000_0000];
const AREA_LEN: u64 = 2 * PAGE;
const NOTES: u64 = 0x200;

struct Core(Vec<u8>);

impl Core {
    fn put(&mut self, offset: u64, words: &[u64]) {
        let bytes: Vec<u8> = words.iter().flat_map(|word| word.to_le_bytes()).collect();
        self.0[offset as usize..][..bytes.len()].copy_from_slice(&bytes);
    }

    fn set(&mut self, address: u64, words: &[u64]) {
        let area = AREAS.partition_point(|&start| start <= address) - 1;
        self.put(PAGE + area as u64 * AREA_LEN + address - AREAS[area], words);
    }

    fn add_arena(&mut self, layout: &Layout, [arena, next]: [u64; 2], first_chunk: u64) {
        let (fields, field) = (&layout.arena, |offset: usize| arena + offset as u64);
        (1..=BINS).map(|bin| field(fields.bin(bin))).for_each(|at| self.set(at + 16, &[at, at]));
        let mut top = first_chunk;
        for size in [layout.tcache.chunk_size() as u64].into_iter().chain([32, 48, 128].repeat(20))
        {
            self.set(top + 8, &[size | 1]);
            top += size;
        }
        self.set(top + 8, &[(first_chunk / PAGE * PAGE + AREA_LEN - top) | 1]);
        self.set(field(fields.top), &[top]);
        self.set(field(fields.next), &[next]);
        self.set(field(fields.system_mem), &[AREA_LEN, AREA_LEN]);
    }

    fn new(layout: &Layout) -> Core {
        let mut core = Core(vec![0; (PAGE + 4 * AREA_LEN) as usize]);
        // The ELF header, a segment of notes, and one for each area.
        core.put(0, &[0x01_0102_464c_457f, 0, 0x1_003e_0004, 0, 64, 0, 0x38_0040 << 32, 5]);
        core.put(64, &[4, NOTES, 0, 0, 76, 0, 4]);
        for (index, start) in (0..).zip(AREAS) {
            let offset = PAGE + index * AREA_LEN;
            core.put(120 + 56 * index, &[6 << 32 | 1, offset, start, 0, AREA_LEN, AREA_LEN, PAGE]);
        }
        core.put(NOTES, &[56 << 32 | 5]);
        core.0[NOTES as usize + 8..][..8].copy_from_slice(b"ELIFCORE");
        core.put(NOTES + 20, &[1, PAGE, AREAS[0], AREAS[0] + AREA_LEN, 0]);
        core.0[NOTES as usize + 60..][..10].copy_from_slice(b"/libc.so.6");

        let arenas = [AREAS[0] + PAGE, AREAS[2] + layout.heap.len as u64];
        core.add_arena(layout, arenas, AREAS[1]);
        let first_chunk = layout.first_chunk(arenas[1] as usize) as u64;
        core.add_arena(layout, [arenas[1], arenas[0]], first_chunk);
        core.set(AREAS[2], &[arenas[1], 0, AREA_LEN, AREA_LEN]);
        core.set(AREAS[3], &[0, AREA_LEN | 2]);
        core
    }
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let Some((&minor, changes)) = input.split_first() else { return };
    let mut core = Core::new(Layout::of(Version(27 + u32::from(minor) % 17)).unwrap());
    for &[low, high, kind, a, b] in changes.as_chunks().0 {
        let number = u64::from(u16::from_le_bytes([a, b]));
        let pointer = AREAS[usize::from(kind) / 4 % 4] + number * 8 % AREA_LEN;
        let word =
            [number, pointer, number.rotate_left(kind.into()), !number][usize::from(kind) % 4];
        let offset = 8 * u64::from(u16::from_le_bytes([low, high])) % core.0.len() as u64;
        core.put(offset, &[word]);
    }
    let is_read = tracemalloc_fuzz::snapshot(&core.0);
    assert!(is_read || !changes.is_empty(), "the sound core was refused");
});

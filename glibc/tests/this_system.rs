//! The layout against the malloc that runs the test. There is one test, so the heap stands still.

use std::ffi::CStr;
use std::fs::File;
use std::hint::black_box;
use std::iter::successors;
use std::ops::Range;
use std::os::unix::fs::FileExt;

use tracemalloc_glibc::chunk::{self, SizeWord};
use tracemalloc_glibc::{BINS, FASTBINS, HeapLayout, Layout, MainArena, Version, find_main_arena};

struct Memory(File);

impl Memory {
    fn read(&self, address: usize) -> Option<usize> {
        let mut bytes = [0; 8];
        self.0.read_exact_at(&mut bytes, address as u64).ok()?;
        Some(usize::from_ne_bytes(bytes))
    }

    fn word(&self, address: usize) -> usize {
        self.read(address).unwrap()
    }

    fn size(&self, chunk: usize) -> usize {
        SizeWord(self.word(chunk + chunk::SIZE)).size()
    }

    /// A tcache or fastbin list, whose links are at `offset`.
    fn list(&self, layout: &Layout, head: usize, offset: usize) -> impl Iterator<Item = usize> {
        let next =
            move |&at: &usize| Some(layout.reveal_link(at + offset, self.read(at + offset)?));
        successors(self.read(head), next).take_while(|&at| at != 0)
    }

    fn free_bytes(&self, layout: &Layout, arena: usize) -> usize {
        let fields = &layout.arena;
        let binned = (1..=BINS).map(|number| arena + fields.bin(number)).flat_map(|bin| {
            let chunks = successors(Some(bin), |at| self.read(at + chunk::FORWARD));
            chunks.skip(1).take_while(move |&at| at != bin)
        });
        let heads = fields.fastbins.into_iter().flat_map(|at| (at..).step_by(8).take(FASTBINS));
        let fast = heads.flat_map(|head| self.list(layout, arena + head, chunk::FORWARD));
        binned.chain(fast).chain([self.word(arena + fields.top)]).map(|at| self.size(at)).sum()
    }
}

fn libc_data() -> Range<usize> {
    let maps = std::fs::read_to_string("/proc/self/maps").unwrap();
    let is_data =
        |line: &&str| line.contains("rw-p") && (line.contains("/libc.") || line.contains("/libc-"));
    let mut numbers = maps.lines().find(is_data).unwrap().split(['-', ' ']);
    let mut number = || usize::from_str_radix(numbers.next().unwrap(), 16).unwrap();
    number()..number()
}

fn check() {
    let memory = Memory(File::open("/proc/self/mem").unwrap());
    // SAFETY: it returns a static string.
    let version =
        Version::parse(unsafe { CStr::from_ptr(libc::gnu_get_libc_version()) }.to_bytes());
    let MainArena { address: main, layout, .. } =
        find_main_arena(version.unwrap(), libc_data(), |at| memory.read(at)).unwrap();

    let allocate = |size| black_box(Vec::<u8>::with_capacity(size));
    let mapped = allocate(40 << 20);
    let mut blocks: Vec<_> = (0..400).map(|index| allocate([40, 40, 3000][index % 3])).collect();
    blocks.iter_mut().step_by(2).for_each(|block| *block = Vec::new());

    // SAFETY: it has no preconditions.
    let info = unsafe { libc::mallinfo() };
    let next = |arena: &usize| memory.read(arena + layout.arena.next).filter(|&at| at != main);
    let arenas = || successors(Some(main), next);
    let total: usize = arenas().map(|arena| memory.word(arena + layout.arena.system_mem)).sum();
    let free: usize = arenas().map(|arena| memory.free_bytes(layout, arena)).sum();
    let at = mapped.as_ptr().addr() - chunk::BLOCK;
    let mapping = chunk::mapping_len(memory.word(at), SizeWord(memory.word(at + chunk::SIZE)));
    assert_eq!(
        [total, free, mapping],
        [info.arena, info.fordblks, info.hblkhd].map(|it| it as usize)
    );

    let heap = HeapLayout::containing(blocks[1].as_ptr().addr());
    let arena = memory.word(heap + HeapLayout::ARENA);
    let top = memory.word(arena + layout.arena.top);
    assert_eq!(top + memory.size(top), heap + memory.word(heap + HeapLayout::SIZE));

    let tcache = &layout.tcache;
    let chunks = successors(Some(layout.first_chunk(arena)), |&at| Some(at + memory.size(at)));
    let cache =
        chunks.take_while(|&at| at != top).find(|&at| memory.size(at) == tcache.chunk_size());
    let cache = cache.unwrap() + chunk::BLOCK;
    let cached = memory.list(layout, cache + tcache.head(1), 0);
    let count =
        cached.filter(|at| Some(memory.size(at - chunk::BLOCK)) == tcache.size_in(1)).count();
    assert_eq!(count, tcache.default_capacity);
    assert_eq!(
        memory.word(cache + tcache.counter(1)) & 0xff,
        if tcache.counts_down { 0 } else { count }
    );
}

#[test]
fn arenas_bins_and_caches_add_up_to_what_mallinfo_says() {
    // A new thread has an arena and a heap of its own.
    std::thread::spawn(check).join().unwrap();
}

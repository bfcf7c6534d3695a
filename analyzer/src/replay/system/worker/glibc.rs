//! Follows the size of glibc's heap after every call, which `mallinfo` is too slow for.
//!
//! The size is the mapped chunks and each arena's `system_mem`. That rests on glibc's layout, so it
//! only counts if a known layout fits at the start and `mallinfo` agrees at the end.

use std::ffi::{CStr, c_int, c_void};
use std::mem::MaybeUninit;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering};

use tracemalloc_glibc::chunk::{self, SizeWord};
use tracemalloc_glibc::{HeapLayout, MainArena, Version, find_main_arena};

const MAX_ARENAS: usize = 1024;

/// Until this is set, nothing may be read from a chunk or its heap.
static LAYOUT_FITS: AtomicBool = AtomicBool::new(false);

/// Whether `malloc` is in the same file as a function that only glibc has.
pub fn serves_malloc() -> bool {
    let file_of = |function: *const c_void| {
        let mut info = MaybeUninit::<libc::Dl_info>::zeroed();
        // SAFETY: `dladdr` only fills in the record, for which zeroes are valid too.
        unsafe {
            libc::dladdr(function, info.as_mut_ptr());
            info.assume_init().dli_fbase
        }
    };
    file_of(libc::malloc as _) == file_of(libc::gnu_get_libc_version as _)
}

/// Where a chunk's bytes are counted.
#[derive(Clone, Copy)]
pub enum Home {
    Main,
    Mapped(usize),
    /// The arena's address.
    Arena(usize),
}

pub struct HeapSize {
    /// `None` if no known layout fits, and the heap cannot be followed.
    main: Option<MainArena>,
    mapped: usize,
    /// How often a mapped chunk was resized.
    remaps: u64,
    in_arenas: usize,
    /// The address and last known size of each arena but the main one.
    arenas: [(usize, usize); MAX_ARENAS],
    arena_count: usize,
}

/// # Safety
///
/// The word must be mapped and aligned, and no other thread may be running.
#[inline(always)]
unsafe fn word(address: usize) -> usize {
    // SAFETY: as the caller promises.
    unsafe { (address as *const usize).read_volatile() }
}

impl HeapSize {
    /// Call it while the main arena is still the only one.
    pub fn new() -> HeapSize {
        // This also initialises malloc.
        let mapped = mallinfo().hblkhd as usize;
        let main = main_arena();
        LAYOUT_FITS.store(main.is_some(), Ordering::Relaxed);
        let arenas = [(0, 0); MAX_ARENAS];
        HeapSize { main, mapped, remaps: 0, in_arenas: 0, arenas, arena_count: 0 }
    }

    /// # Safety
    ///
    /// `block` must be null or a live block of glibc's.
    #[inline(always)]
    pub unsafe fn home(block: *mut u8) -> Home {
        if block.is_null() || !LAYOUT_FITS.load(Ordering::Relaxed) {
            return Home::Main;
        }
        let start = block as usize - chunk::BLOCK;
        // SAFETY: a chunk's two header words precede its block, and its flags tell whether the
        // heap around it has a header.
        unsafe {
            match SizeWord(word(start + chunk::SIZE)) {
                size if size.is_in_main_arena() => Home::Main,
                size if size.is_mapped() => {
                    Home::Mapped(chunk::mapping_len(word(start + chunk::PREV_SIZE), size))
                }
                _ => Home::Arena(word(HeapLayout::containing(start) + HeapLayout::ARENA)),
            }
        }
    }

    /// Call it after a call that ended a block in one home and began one in another.
    #[inline(always)]
    pub fn update(&mut self, ended: Home, begun: Home) {
        self.remaps += u64::from(matches!((ended, begun), (Home::Mapped(_), Home::Mapped(_))));
        for (home, sign) in [(ended, usize::MAX), (begun, 1)] {
            match home {
                Home::Main => {}
                Home::Mapped(bytes) => {
                    self.mapped = self.mapped.wrapping_add(bytes.wrapping_mul(sign));
                }
                Home::Arena(arena) => self.refresh(arena),
            }
        }
    }

    fn refresh(&mut self, arena: usize) {
        let Some(main) = self.main else { return };
        let known = self.arenas[..self.arena_count].iter().position(|known| known.0 == arena);
        let index = known.unwrap_or(self.arena_count.min(MAX_ARENAS - 1));
        self.arena_count = self.arena_count.max(index + 1);
        // A thread keeps to one arena, so the next search is likely to end at once.
        self.arenas.swap(0, index);
        // SAFETY: an arena is never unmapped, and no other thread is running.
        let size = unsafe { word(arena + main.layout.arena.system_mem) };
        let (_, before) = std::mem::replace(&mut self.arenas[0], (arena, size));
        self.in_arenas = self.in_arenas.wrapping_add(size).wrapping_sub(before);
    }

    /// Reads every arena's size again. A trim or a thread's exit can shrink any of them.
    pub fn refresh_all(&mut self) {
        let Some(MainArena { address: main, layout, .. }) = self.main else { return };
        // SAFETY: the arenas form a circle, none is ever unmapped, and no other thread is running.
        let next = |arena: &usize| Some(unsafe { word(arena + layout.arena.next) });
        let others = std::iter::successors(next(&main), next).take_while(|&arena| arena != main);
        others.for_each(|arena| self.refresh(arena));
    }

    /// 0 if the heap cannot be followed.
    #[inline(always)]
    pub fn bytes(&self) -> u64 {
        let Some(main) = self.main else { return 0 };
        // SAFETY: the main arena is in libc's data, and no other thread is running.
        let in_main = unsafe { word(main.address + main.layout.arena.system_mem) };
        in_main.wrapping_add(self.mapped).wrapping_add(self.in_arenas) as u64
    }

    /// False if the heap could not be followed.
    pub fn agrees_with_glibc(&self) -> bool {
        // Its fields wrap at 32 bits, but `mallinfo2` only came with glibc 2.33.
        let info = mallinfo();
        let error = info.arena.wrapping_add(info.hblkhd).wrapping_sub(self.bytes() as c_int);
        // glibc may map chunks for itself, and 2.43 counts 16 bytes too many at each `mremap`.
        let margin = self.bytes() / 50 + 16 * self.remaps;
        self.main.is_some() && u64::from(error.unsigned_abs()) <= margin
    }
}

fn mallinfo() -> libc::mallinfo {
    // SAFETY: mallinfo has no preconditions.
    unsafe { libc::mallinfo() }
}

fn main_arena() -> Option<MainArena> {
    // SAFETY: each gives null or a string, and nothing changes the environment.
    let (version, tunables) = unsafe {
        let tunables = libc::getenv(c"GLIBC_TUNABLES".as_ptr()).as_ref();
        (
            CStr::from_ptr(libc::gnu_get_libc_version()),
            tunables.map_or(c"", |it| CStr::from_ptr(it)),
        )
    };
    let data = data_of_library_with(version.as_ptr() as usize);
    // SAFETY: the search asks for aligned words, and libc's data stays mapped.
    let read = |address| data.contains(&address).then(|| unsafe { word(address) });
    find_main_arena(Version::parse(version.to_bytes())?, data.clone(), read)
        .filter(|main| main.layout.has_usual_heap_span(tunables.to_bytes()))
}

/// The last segment, which is the writable one, of the library that holds `address`.
fn data_of_library_with(address: usize) -> Range<usize> {
    type Search = (usize, Range<usize>);
    unsafe extern "C" fn visit(info: *mut libc::dl_phdr_info, _: usize, it: *mut c_void) -> c_int {
        // SAFETY: the loader passes a valid description, and `it` is the search below.
        let (info, (address, found)) = unsafe { (&*info, &mut *it.cast::<Search>()) };
        // SAFETY: that many headers are mapped.
        let headers = unsafe { std::slice::from_raw_parts(info.dlpi_phdr, info.dlpi_phnum.into()) };
        let mut segments = headers.iter().filter(|it| it.p_type == libc::PT_LOAD).map(|it| {
            let start = info.dlpi_addr.wrapping_add(it.p_vaddr) as usize;
            start..start + it.p_memsz as usize
        });
        if segments.any(|segment| segment.contains(address)) {
            *found = segments.next_back().unwrap_or(0..0);
        }
        0
    }
    let mut search: Search = (address, 0..0);
    // SAFETY: the search outlives the call.
    unsafe { libc::dl_iterate_phdr(Some(visit), (&raw mut search).cast()) };
    search.1
}

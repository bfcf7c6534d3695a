//! glibc's malloc, with the size of each arena followed call by call.

use std::sync::atomic::AtomicU16;
use std::sync::atomic::Ordering::{Acquire, Release};

use tracemalloc_glibc::HEAP_SPAN;
use tracemalloc_trace::note::NoteWriter;

use super::pool::{Layout, NO_SIZE};
use super::{Allocator, Placement, Pool, next};
use crate::glibc::heap::{self, Arena, Home};
use crate::settings::Settings;
use crate::sys::{Lock, SignalsBlocked, Text};

const MAIN_POOL: u16 = 0;
const MMAPPED_POOL: u16 = 1;

/// The pools of the other arenas, hashed by address. 0 is a free slot; there are always some.
static ARENA_POOLS: [AtomicU16; 8192] = [const { AtomicU16::new(0) }; 8192];
static ADDING: Lock = Lock::new();

pub struct Glibc;

/// Returns false if another allocator serves the program. It also does, and fills in `warning`, if
/// this glibc's arenas cannot be read.
pub(super) fn set_up(warning: &mut Text<256>) -> bool {
    let all_from_glibc = next().is_glibc()
        && [c"free", c"calloc", c"realloc"].iter().all(|name| next().defines(name).is_some());
    match all_from_glibc.then(heap::find_main_arena) {
        Some(Ok(arena)) => {
            Pool::add(Layout::MainArena(arena), arena.size());
            Pool::add(Layout::OwnMappings, &NO_SIZE);
            return true;
        }
        Some(Err(cause)) => {
            let size = if heap::has_mallinfo2() { "only sampled" } else { "unknown" };
            warning.print(format_args!(
                "{cause}, so the heap's size is {size}, and its holes and arenas are unknown"
            ));
        }
        None => {}
    }
    false
}

/// `None` unless glibc serves the program.
pub fn main_arena() -> Option<Arena> {
    match Pool::get(MAIN_POOL).layout() {
        Layout::MainArena(arena) => Some(arena),
        _ => None,
    }
}

pub(super) fn recover_after_fork() {
    ADDING.release();
}

/// The arena's pool, or else the free slot for it. It never reads at `arena`.
#[inline(always)]
fn find_pool(arena: usize) -> Result<&'static Pool, &'static AtomicU16> {
    let mut index = arena / HEAP_SPAN;
    loop {
        let slot = &ARENA_POOLS[index % ARENA_POOLS.len()];
        let pool = match slot.load(Acquire) {
            0 => return Err(slot),
            id => Pool::get(id),
        };
        if pool.size_word().as_ptr() as usize / HEAP_SPAN == arena / HEAP_SPAN {
            return Ok(pool);
        }
        index += 1;
    }
}

fn pool_of(arena: Arena) -> &'static Pool {
    find_pool(arena.address()).unwrap_or_else(|_| add_pool(arena))
}

/// # Safety
///
/// `address` must be that of an arena.
#[cold]
unsafe fn add_pool_at(address: usize) -> &'static Pool {
    // SAFETY: as the caller promises.
    main_arena().map_or(Pool::get(MAIN_POOL), |main| add_pool(unsafe { main.sibling_at(address) }))
}

#[cold]
fn add_pool(arena: Arena) -> &'static Pool {
    let _signals = SignalsBlocked::new();
    ADDING.hold(|| {
        find_pool(arena.address()).unwrap_or_else(|slot| {
            let pool = Pool::add(Layout::OtherArena(arena), arena.size());
            pool.inspect(|pool| slot.store(pool.id(), Release)).unwrap_or(Pool::get(MMAPPED_POOL))
        })
    })
}

/// # Safety
///
/// As for [`heap::chunk`].
#[inline(always)]
unsafe fn place(block: usize, unknown_pool: impl FnOnce(usize) -> &'static Pool) -> Placement {
    // SAFETY: as the caller promises.
    let (allocated, home) = unsafe { heap::chunk(block) };
    let pool = match home {
        Home::MainArena => Pool::get(MAIN_POOL),
        Home::OwnMapping => Pool::get(MMAPPED_POOL),
        Home::OtherArena(arena) => find_pool(arena).unwrap_or_else(|_| unknown_pool(arena)),
    };
    Placement { pool, allocated }
}

impl Allocator for Glibc {
    #[inline(always)]
    fn enter() -> Self {
        Glibc
    }

    #[inline(always)]
    unsafe fn place(&self, block: usize) -> Placement {
        // SAFETY: the block is live, so its heap names a real arena.
        unsafe { place(block, |arena| add_pool_at(arena)) }
    }

    #[inline(always)]
    unsafe fn place_unchecked(&self, block: usize) -> Placement {
        if !block.is_multiple_of(16) {
            return Placement { pool: Pool::get(MAIN_POOL), allocated: 0 };
        }
        // SAFETY: as the caller promises.
        unsafe { place(block, |_| Pool::get(MAIN_POOL)) }
    }

    fn for_each_pool(mut visit: impl FnMut(&'static Pool)) {
        let others = main_arena().into_iter().flat_map(|main| main.all().skip(1)).map(pool_of);
        [MAIN_POOL, MMAPPED_POOL].map(Pool::get).into_iter().chain(others).for_each(&mut visit);
    }

    fn describe(note: &mut NoteWriter, _: &Settings) {
        note.text("allocator", "glibc").text("allocator_detail", next().path);
        note.text("heap_method", "read from the arenas after every call");
        note.text("has", "allocated").text("has", "heap_size");
    }
}

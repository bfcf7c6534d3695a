//! glibc's malloc, with the size of each arena followed call by call.

use std::sync::OnceLock;
use std::sync::atomic::AtomicU16;
use std::sync::atomic::Ordering::{Acquire, Release};

use tracemalloc_trace::note::NoteWriter;

use super::pool::{Layout, NO_SIZE};
use super::{Allocator, Placement, Pool, next};
use crate::glibc::layout::{self, Arena, HEAP_SPAN, Home};
use crate::settings::Settings;
use crate::sys::{Lock, SignalsBlocked};

const MAIN_POOL: u16 = 0;
const MMAPPED_POOL: u16 = 1;

static MAIN_ARENA: OnceLock<Arena> = OnceLock::new();
/// The pools of the other arenas, hashed by address. 0 is a free slot; there are always some.
static ARENA_POOLS: [AtomicU16; 8192] = [const { AtomicU16::new(0) }; 8192];
static ADDING: Lock = Lock::new();

pub struct Followed;

pub(super) fn set_up() -> bool {
    let all_from_glibc = next().is_glibc()
        && [c"free", c"calloc", c"realloc"].iter().all(|name| next().defines(name).is_some());
    let Some(arena) = all_from_glibc.then(layout::find_main_arena).flatten() else { return false };
    Pool::add(Layout::MainArena(arena), arena.size());
    Pool::add(Layout::OwnMappings, &NO_SIZE);
    MAIN_ARENA.set(arena).is_ok()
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
/// As for [`layout::chunk`].
#[inline(always)]
unsafe fn place(block: usize, unknown_pool: impl FnOnce(usize) -> &'static Pool) -> Placement {
    // SAFETY: as the caller promises.
    let (allocated, home) = unsafe { layout::chunk(block) };
    let pool = match home {
        Home::MainArena => Pool::get(MAIN_POOL),
        Home::OwnMapping => Pool::get(MMAPPED_POOL),
        Home::OtherArena(arena) => find_pool(arena).unwrap_or_else(|_| unknown_pool(arena)),
    };
    Placement { pool, allocated }
}

impl Allocator for Followed {
    #[inline(always)]
    fn enter() -> Self {
        Followed
    }

    #[inline(always)]
    unsafe fn place(&self, block: usize) -> Placement {
        // SAFETY: the block is live, so its heap names a real arena.
        unsafe { place(block, |arena| add_pool(Arena::at(arena))) }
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
        let others = MAIN_ARENA.get().into_iter().flat_map(|main| main.all().skip(1)).map(pool_of);
        [MAIN_POOL, MMAPPED_POOL].map(Pool::get).into_iter().chain(others).for_each(&mut visit);
    }

    fn describe(note: &mut NoteWriter, _: &Settings) {
        note.text("allocator", "glibc").text("allocator_detail", next().path);
        note.text("heap_method", "read from the arenas after every call");
        note.text("has", "allocated").text("has", "heap_size");
    }
}

//! Finds the main arena, which glibc does not export, and so proves a layout.

use core::ops::Range;

use crate::{BINS, HeapLayout, Layout, Version, chunk};

/// Ends the walk of a damaged circle. glibc makes eight arenas for each processor.
const MAX_ARENAS: usize = 1 << 16;

/// The main arena, and a layout that it and all other arenas were seen to have.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct MainArena {
    /// In the process that was searched.
    pub address: usize,
    /// The arena offsets have been checked against memory, and so have the heap's if there is a
    /// second arena.
    pub layout: &'static Layout,
}

/// Searches `data`, which is libc's writable segment. `None` if no known layout fits.
///
/// `read` is given addresses that may be wild. If it reads only `data`, the main arena is found
/// while it is the only one. malloc must have been initialised, as by a call of `mallinfo`.
pub fn find_main_arena(
    version: Version,
    data: Range<usize>,
    read: impl Fn(usize) -> Option<usize>,
) -> Option<MainArena> {
    // A development snapshot may already have the next release's layout.
    let versions = [version, Version(version.0.saturating_add(1))];
    versions.into_iter().filter_map(Layout::of).find_map(|layout| {
        let starts = data.start.next_multiple_of(8)..=data.end.checked_sub(layout.arena.len)?;
        let is_main = |&address: &usize| {
            closes_circle(layout, address, &read) == Some(true)
                && is_arena(layout, address, &read) == Some(true)
        };
        starts.step_by(8).find(is_main).map(|address| MainArena { address, layout })
    })
}

/// Whether `next` leads back to `main`, through arenas that each follow a heap's header.
fn closes_circle(
    layout: &Layout,
    main: usize,
    read: &impl Fn(usize) -> Option<usize>,
) -> Option<bool> {
    let mut arena = main;
    for _ in 0..MAX_ARENAS {
        arena = read(arena + layout.arena.next)?;
        if arena == main {
            return Some(true);
        }
        let heap = arena.checked_sub(layout.heap.len).filter(|heap| heap % 4096 == 0)?;
        if read(heap + HeapLayout::ARENA)? != arena || !is_arena(layout, arena, read)? {
            break;
        }
    }
    Some(false)
}

fn is_arena(layout: &Layout, arena: usize, read: &impl Fn(usize) -> Option<usize>) -> Option<bool> {
    let (fields, mut empty_bins) = (&layout.arena, 0);
    for bin in (1..=BINS).map(|number| arena + fields.bin(number)) {
        let links = [read(bin + chunk::FORWARD)?, read(bin + chunk::BACK)?];
        if links.iter().any(|&link| link == 0 || link % 8 != 0) {
            return Some(false);
        }
        empty_bins += usize::from(links == [bin; 2]);
    }
    let size = read(arena + fields.system_mem)?;
    let has_top = read(arena + fields.top)? != arena + fields.bin(1);
    Some(empty_bins > 0 && has_top == (size > 0) && size <= read(arena + fields.max_system_mem)?)
}

#[cfg(test)]
mod tests {
    use super::*;

    const DATA: Range<usize> = 0x7000..0x9000;
    const ARENA: usize = 0x7400;

    /// Searches, as `claimed`, data that holds a new arena of version `real`.
    fn search(real: u32, claimed: u32) -> Option<(usize, u32)> {
        let fields = &Layout::of(Version(real))?.arena;
        let mut words = [0; (DATA.end - DATA.start) / 8];
        let mut set = |offset: usize, to| words[(ARENA + offset - DATA.start) / 8] = ARENA + to;
        set(fields.next, 0);
        set(fields.top, fields.bin(1));
        for bin in (1..=BINS).map(|number| fields.bin(number)) {
            set(bin + chunk::FORWARD, bin);
            set(bin + chunk::BACK, bin);
        }
        let read = |address: usize| words.get(address.checked_sub(DATA.start)? / 8).copied();
        let found = find_main_arena(Version(claimed), DATA, read)?;
        Some((found.address, found.layout.since.0))
    }

    #[test]
    fn only_a_layout_that_fits_is_given() {
        assert_eq!(search(36, 36), Some((ARENA, 35)));
        assert_eq!(search(43, 42), Some((ARENA, 43)));
        assert_eq!(search(43, 50), Some((ARENA, 43)));
        assert_eq!([search(43, 36), search(36, 43), search(36, 17)], [None; 3]);
    }
}

//! Binary and double buddies (Knowlton 1965; Wise 1978).
//!
//! A block's offset is a multiple of its size, and it merges only with the other half of the
//! block of twice that size. The two series of a double buddy share the region page by page, so a
//! buddy's address may fall inside a block of the other series. Buddies are therefore found as
//! neighbours, through boundary tags, and never by reading at a computed address.

use super::Cutter;
use super::class::Class;
use super::store::{SCRAP, Store};
use crate::heap::Corruption;
use crate::memory::{BASE, PREV_FREE, Span, USED};
use crate::region::Region;

pub(crate) struct Buddy;

/// Where a new block of `class` would start.
fn next_start<R>(store: &Store<R>, class: Class) -> usize {
    BASE + (store.frontier - BASE).next_multiple_of(class.size())
}

fn set_follows_free<R>(store: &Store<R>, at: usize, free: bool) {
    if at != store.frontier {
        store.memory.set_follows_free(at, free);
    }
}

/// Cuts a new block of `class` or more at the frontier: a growth step's worth if that fits, which
/// keeps the small blocks of one series together. Its tag is written, but it is in no list.
#[inline(never)]
fn cut<R: Region>(store: &mut Store<R>, mut class: Class) -> Option<Span> {
    while class.doubled().size() <= store.arena.step() && Buddy::can_cut(store, class.doubled()) {
        class = class.doubled();
    }
    let block = Span { at: next_start(store, class), size: class.size() };
    store.reach(block.end())?;
    let mut flags = if store.last_is_free { PREV_FREE } else { 0 };
    // Fill the gap up to the block's boundary with the largest blocks of its series.
    while store.frontier < block.at {
        let (offset, mut filler) = (store.frontier - BASE, class.unit());
        while filler.doubled() < class && filler.doubled().divides(offset) {
            filler = filler.doubled();
        }
        let size = if filler.divides(offset) { filler.size() } else { SCRAP };
        store.add_hole(Span { at: store.frontier, size }, flags);
        store.frontier += size;
        flags = PREV_FREE;
    }
    store.memory.set_tag(block, flags);
    store.frontier = block.end();
    Some(block)
}

/// The free buddy of a block.
#[inline]
fn free_buddy<R>(store: &Store<R>, block: Span, follows_free: bool) -> Option<Span> {
    let buddy = if Class::of(block.size).doubled().divides(block.at - BASE) {
        let is_free = block.end() != store.frontier && !store.memory.tag(block.end()).is_used();
        is_free.then(|| store.memory.span(block.end()))
    } else {
        follows_free.then(|| store.memory.free_before(block.at, store.layout.crowded_block))
    };
    buddy.filter(|buddy| buddy.size == block.size)
}

/// Moves the frontier back over `block` and all free blocks before it.
#[inline(never)]
fn retreat<R: Region>(store: &mut Store<R>, mut block: Span) {
    while store.memory.tag(block.at).follows_free() {
        block = store.memory.free_before(block.at, store.layout.crowded_block);
        store.take_hole(block);
    }
    (store.frontier, store.last_is_free) = (block.at, false);
    if store.arena.is_worth_trimming(store.uncut()) {
        store.trim();
    }
}

impl Cutter for Buddy {
    #[inline]
    fn take<R: Region>(store: &mut Store<R>, class: Class) -> Option<Span> {
        let mut list = store.lists.first_from(class.0);
        while let Some(other_series) = list.filter(|list| (list - class.0) % 2 == 1) {
            list = store.lists.first_from(other_series + 1);
        }
        let mut block = match list {
            Some(list) => store.pop(Class(list)),
            None => cut(store, class),
        }?;
        let splits = block.size > class.size();
        set_follows_free(store, block.end(), splits);
        if block.end() == store.frontier {
            store.last_is_free = splits;
        }
        while block.size > class.size() {
            block.size /= 2;
            let flags = if block.size > class.size() { PREV_FREE } else { 0 };
            store.add_hole(Span { at: block.end(), size: block.size }, flags);
        }
        store.memory.set_tag(block, USED | store.memory.tag(block.at).flags());
        Some(block)
    }

    #[inline]
    fn release<R: Region>(store: &mut Store<R>, mut block: Span) {
        let mut flags = store.memory.tag(block.at).flags() & PREV_FREE;
        store.memory.set_tag(block, flags);
        while let Some(buddy) = free_buddy(store, block, flags != 0) {
            store.take_hole(buddy);
            block = Span { at: block.at.min(buddy.at), size: 2 * block.size };
            flags = store.memory.tag(block.at).flags();
        }
        store.add_hole(block, flags);
        set_follows_free(store, block.end(), true);
        if block.end() == store.frontier {
            store.take_hole(block);
            retreat(store, block);
        }
    }

    fn can_cut<R: Region>(store: &Store<R>, class: Class) -> bool {
        next_start(store, class) + class.size() <= store.arena.ceiling()
    }

    fn check<R: Region>(store: &Store<R>) -> Result<(), Corruption> {
        store.check(|block, follows_free| {
            let tag = store.memory.tag(block.at);
            block.require(tag.follows_free() == follows_free, "wrong flag for the block before")?;
            let flagged = block.end() != store.frontier || store.last_is_free != tag.is_used();
            block.require(flagged, "wrong flag for the top block")?;
            let aligned = block.size == SCRAP || (block.at - BASE).is_multiple_of(block.size);
            block.require(aligned, "a block off its boundary")?;
            let merged =
                tag.is_used() || block.size == SCRAP || free_buddy(store, block, false).is_none();
            block.require(merged, "two free buddies")
        })
    }
}

//! Simple segregated storage: whole pages are cut into blocks of one class, and stay that way.
//! A page is one growth step.

use super::Cutter;
use super::class::Class;
use super::store::{SCRAP, Store};
use crate::heap::Corruption;
use crate::memory::{Span, USED};
use crate::region::Region;

pub(crate) struct SimpleSegregated;

/// The whole pages that one refill of a class takes.
fn run_size<R: Region>(store: &Store<R>, class: Class) -> usize {
    class.size().next_multiple_of(store.arena.step().next_multiple_of(SCRAP))
}

#[inline(never)]
fn refill<R: Region>(store: &mut Store<R>, class: Class) -> Option<()> {
    // A last page that the limit cuts short is still used.
    let room = (store.arena.ceiling() - store.frontier) / SCRAP * SCRAP;
    let (run, size) =
        (Span { at: store.frontier, size: run_size(store, class).min(room) }, class.size());
    let count = Some(run.size / size).filter(|&count| count > 0)?;
    store.reach(run.end())?;
    store.frontier = run.end();
    for index in (0..count).rev() {
        store.add_hole(Span { at: run.at + index * size, size }, 0);
    }
    for at in (run.at + count * size..run.end()).step_by(SCRAP) {
        store.add_hole(Span { at, size: SCRAP }, 0);
    }
    Some(())
}

impl Cutter for SimpleSegregated {
    #[inline]
    fn take<R: Region>(store: &mut Store<R>, class: Class) -> Option<Span> {
        let block =
            store.pop(class).or_else(|| refill(store, class).and_then(|()| store.pop(class)))?;
        store.memory.set_tag(block, USED);
        Some(block)
    }

    #[inline]
    fn release<R: Region>(store: &mut Store<R>, block: Span) {
        store.add_hole(block, 0);
    }

    fn can_cut<R: Region>(store: &Store<R>, class: Class) -> bool {
        class.size() <= store.arena.ceiling() - store.frontier
    }

    fn check<R: Region>(store: &Store<R>) -> Result<(), Corruption> {
        store.check(|_, _| Ok(()))
    }
}

//! Follows the large blocks from census to census.

use std::collections::BTreeMap;

use tracemalloc_trace::{Event, Op};

use super::life::Life;
use super::stale::Stale;
use super::usage::{Class, Sighting, Story, Usage};
use super::{LARGEST, Shape, is_followed};
use crate::heap_state::{Block, PAGE};
use crate::input::{AreaKind, Census, Metadata, PoolKind, Ranges};
use crate::replay::script::{Call, Kind};

/// The most entries of [`Survey::remains`] for one class.
const REMAINS_PER_CLASS: usize = 64;

pub struct Survey<'a> {
    meta: &'a Metadata,
    stale: Stale,
    /// By slot.
    lives: BTreeMap<u32, Life>,
    /// Blocks that were freed before a census saw them. While their pool gives no page back, the
    /// next census still shows which of their pages were touched at most.
    remains: BTreeMap<(u16, Class), Vec<Life>>,
    /// The slot of the latest large block, until another large block ends.
    newest: Option<u32>,
    usage: Usage,
}

impl<'a> Survey<'a> {
    pub fn new(meta: &'a Metadata) -> Survey<'a> {
        let (lives, remains) = (BTreeMap::new(), BTreeMap::new());
        Survey {
            meta,
            stale: Stale::default(),
            lives,
            remains,
            newest: None,
            usage: Usage::default(),
        }
    }

    /// `call` repeats `event`, and ends the block `ended`.
    #[inline(always)]
    pub fn call(&mut self, call: &Call, ended: Option<&Block>, event: &Event) {
        if let Some(block) = ended {
            if self.kind_of(block.pool) != PoolKind::Mapped && block.requested < LARGEST {
                self.stale.add(block.address..block.address.saturating_add(block.requested));
            }
            if is_followed(block.requested) {
                self.end(call, event.time);
            }
        }
        if call.kind.allocates() && is_followed(call.size) {
            self.begin(call, event, ended.map_or(0, |block| block.requested));
        }
    }

    fn kind_of(&self, pool: u16) -> PoolKind {
        self.meta.pools.get(usize::from(pool)).map_or(PoolKind::Opaque, |pool| pool.kind)
    }

    fn begin(&mut self, call: &Call, event: &Event, old_size: u64) {
        let address = event.address.min(u64::MAX - 2 * LARGEST);
        let first_page = address.next_multiple_of(PAGE);
        let shape = Shape { size: call.size, lead: first_page - address };
        let end = shape.all_pages().end;
        let stale = match self.kind_of(event.pool) {
            PoolKind::Mapped => Ranges::default(),
            _ => {
                let left = self.stale.among(first_page..first_page + end);
                let left = left.map(|pages| pages.start - first_page..pages.end - first_page);
                // Also stale: the pages that realloc may have copied to, and the last, which the
                // next block shares.
                left.chain([shape.pages(0..old_size.min(shape.size)), end - PAGE..end]).collect()
            }
        };
        let (number, pool, born) = (self.usage.stories.len(), event.pool, event.time);
        self.usage.stories.push(Story::new(Class::of(event.stack, call.size), shape));
        let life = Life {
            number,
            shape,
            first_page,
            pool,
            born,
            replaces: old_size,
            replaced_at: born,
            stale,
            seen: None,
        };
        self.lives.insert(call.slot, life);
        self.newest = Some(call.slot);
    }

    fn end(&mut self, call: &Call, time: u64) {
        let Some(life) = self.lives.remove(&call.slot) else { return };
        let (size, stories) = (life.shape.size, &mut self.usage.stories);
        let class = stories[life.number].class;
        let newest = self.newest.take().and_then(|slot| self.lives.get_mut(&slot));
        // A growing array: the same code has just allocated a larger block.
        let successor = newest
            .filter(|it| it.shape.size > size && stories[it.number].class.stack == class.stack);
        stories[life.number].handed_on = match (call.kind, successor) {
            (Kind::Realloc, _) => call.size.min(size),
            (_, Some(successor)) => {
                (successor.replaces, successor.replaced_at) = (size, time);
                stories[successor.number].copied_in = size;
                size
            }
            _ => 0,
        };
        if life.was_seen_in_full(time) {
            return self.learn(life);
        }
        self.usage.sightings.remove(&life.number);
        let is_laid_out = !matches!(self.kind_of(life.pool), PoolKind::Mapped | PoolKind::Opaque);
        if is_laid_out && self.meta.process.allocator == "glibc" {
            let remains = self.remains.entry((life.pool, class)).or_default();
            remains.extend((remains.len() < REMAINS_PER_CLASS).then_some(life));
        }
    }

    fn learn(&mut self, life: Life) {
        let Some((_, resident)) = &life.seen else { return };
        let class = self.usage.stories[life.number].class;
        self.usage.tallies.entry(class).or_default().add(life.shape, resident, &life.stale);
        if life.took_over_gaps() {
            self.usage.grow_with_gaps.insert(class.stack);
        }
    }

    /// Takes note of an event that is no call.
    pub fn observe(&mut self, event: &Event) {
        match event.op {
            Op::Trim | Op::Pause => self.remains.clear(),
            Op::HeapChange if (event.size as i64) < 0 => {
                self.remains.retain(|(pool, _), _| *pool != event.pool);
            }
            _ => {}
        }
    }

    /// Passes on the touches of pages that have become resident in blocks that were seen before.
    pub fn census(&mut self, census: &Census, time: u64, mut emit: impl FnMut(Call)) {
        let remains = std::mem::take(&mut self.remains);
        // A page in swap would pass for untouched.
        if census.swapped_bytes > census.anonymous_bytes / 50 {
            return;
        }
        let touched = census.resident.without(&census.blank);
        for (&slot, life) in &mut self.lives {
            match (life.pages_in(&touched), &mut life.seen) {
                (now, Some((when, before))) => {
                    if now != *before {
                        life.shape.touches(slot, &now.without(before)).for_each(&mut emit);
                        *before = before.union(&now);
                    }
                    when.end = time;
                }
                (now, None) => {
                    let (own, stale) = (now.without(&life.stale), now.intersection(&life.stale));
                    self.usage.sightings.insert(life.number, Sighting { own, stale });
                    life.seen = Some((time..time, now));
                }
            }
        }
        let heaps = census.areas_of(&[AreaKind::Heap]);
        for ((_, class), lives) in remains {
            for life in lives.iter().filter(|it| it.pages_in(&heaps) == it.every_page()) {
                let tally = self.usage.tallies.entry(class).or_default();
                tally.add(life.shape, &life.pages_in(&touched), &life.every_page());
            }
        }
        self.stale.start_from(touched);
    }

    pub fn finish(mut self) -> Usage {
        std::mem::take(&mut self.lives).into_values().for_each(|life| self.learn(life));
        self.usage
    }
}

//! Takes the frames: on a schedule as the events go by, and of any snapshot.

use std::collections::BTreeMap;
use std::num::NonZeroU16;

use foldhash::HashMap;

use super::painter::Painter;
use super::{Frame, HeapMap, Layout, MapSite};
use crate::heap_state::{HeapState, Snapshot};
use crate::input::Metadata;
use crate::measures::moments::Moment;
use crate::measures::sites::{Key, Site};
use crate::measures::timeline::Point;
use crate::measures::waste;
use crate::symbols::Symbols;

/// Sites after these go unnamed.
const MAX_SITES: usize = 10_000;

pub struct Camera<'a> {
    layout: Layout,
    meta: &'a Metadata,
    sites: SiteNumbers<'a>,
    /// The counts of calls at which frames are still due, the next one last.
    due: Vec<u64>,
    /// By position among the events.
    frames: BTreeMap<u64, Frame>,
}

impl<'a> Camera<'a> {
    /// Without `symbols`, cells have no holders.
    pub fn new(layout: Layout, meta: &'a Metadata, symbols: Option<&'a Symbols<'a>>) -> Camera<'a> {
        let by_stack = vec![None; meta.stacks.id_limit() as usize + 1];
        let sites = SiteNumbers { symbols, by_stack, ..SiteNumbers::default() };
        Camera { layout, meta, sites, due: Vec::new(), frames: BTreeMap::new() }
    }

    /// Divides a run of `calls` into equal `parts`, with a frame after each but the last.
    pub fn schedule(&mut self, parts: u64, calls: u64) {
        let parts = parts.min(calls);
        self.due = (1..parts).rev().map(|part| calls * part / parts).collect();
    }

    /// Call it after the heap has applied each event.
    #[inline]
    pub fn after(&mut self, heap: &HeapState) {
        if self.due.last() == Some(&heap.totals().calls) {
            self.due.pop();
            self.shoot(&heap.snapshot_now(), None);
        }
    }

    pub fn shoot(&mut self, snapshot: &Snapshot, moment: Option<&Moment>) {
        let position = snapshot.totals.position;
        let mut frame = self.frames.remove(&position).unwrap_or_else(|| self.paint(snapshot));
        frame.moments.extend(moment.map(Moment::to_string));
        self.frames.insert(position, frame);
    }

    fn paint(&mut self, snapshot: &Snapshot) -> Frame {
        let (meta, Layout { bands, pages_per_cell, .. }) = (self.meta, &self.layout);
        let painter = |band| Painter::new(band, meta.pool(band.pool), *pages_per_cell);
        let mut painters: Vec<Painter> = bands.iter().map(painter).collect();
        let mut current = 0;
        for block in snapshot.blocks() {
            if bands.get(current).is_none_or(|band| band.pool != block.pool) {
                current = bands.iter().take_while(|band| band.pool != block.pool).count();
            }
            if let Some(painter) = painters.get_mut(current) {
                painter.add(block, self.sites.number(block.stack));
            }
        }
        let mut cells = Vec::with_capacity(self.layout.cells);
        for (band, painter) in bands.iter().zip(painters) {
            painter.finish(snapshot.pool_size(band.pool), &mut cells);
        }
        let split = Key::Pinned.is_known(meta).then(|| waste::split(snapshot, meta));
        let sizes = split.as_ref().map(|split| {
            let pools = bands.iter().map(|band| split.pools.get(usize::from(band.pool)));
            pools.map(|pool| pool.map_or((0, 0), |it| (it.heap_bytes, it.live_bytes))).collect()
        });
        Frame {
            moments: Vec::new(),
            point: Point::new(&snapshot.totals, &meta.has),
            waste: split.map(|split| split.total),
            bands: sizes,
            cells,
        }
    }

    pub fn finish(self) -> HeapMap {
        let frames = self.frames.into_values().collect();
        HeapMap { layout: self.layout, frames, sites: self.sites.list }
    }
}

/// Gives each site a small number, from 1.
#[derive(Default)]
struct SiteNumbers<'a> {
    symbols: Option<&'a Symbols<'a>>,
    /// By stack id. A table, since it is read for every block of every frame.
    by_stack: Vec<Option<NonZeroU16>>,
    by_id: HashMap<u32, u16>,
    list: Vec<MapSite>,
}

impl SiteNumbers<'_> {
    /// The number of the stack's site, or 0 without symbols or beyond `MAX_SITES`.
    #[inline]
    fn number(&mut self, stack: u32) -> u16 {
        let Some(symbols) = self.symbols else { return 0 };
        // All ids beyond the trace's stacks mean the same, and share the last entry.
        let index = (stack as usize).min(self.by_stack.len() - 1);
        if self.by_stack[index].is_none() {
            self.by_stack[index] = NonZeroU16::new(self.look_up(stack, symbols));
        }
        self.by_stack[index].map_or(0, NonZeroU16::get)
    }

    #[cold]
    fn look_up(&mut self, stack: u32, symbols: &Symbols) -> u16 {
        let frame = symbols.site(stack);
        *self.by_id.entry(frame.id).or_insert_with(|| {
            if self.list.len() == MAX_SITES {
                return 0;
            }
            self.list.push(MapSite { id: frame.id, label: Site::at(&frame).label() });
            self.list.len() as u16
        })
    }
}

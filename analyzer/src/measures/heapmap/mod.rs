//! The address space as rows of cells, each a page or a few, at moments of the run.
//!
//! A [`Survey`] of the whole run fixes the [`Layout`], so that a cell is the same memory in every
//! frame. A [`Camera`] then paints the frames during a second reading.

mod camera;
mod layout;
mod painter;
mod ranges;
mod survey;
#[cfg(test)]
mod tests;

use anyhow::{Result, bail};
use serde::Serialize;

use super::moments::{Finder, Moment};
use super::timeline::Point;
use super::waste::Waste;
use crate::heap_state::{HeapState, PAGE};
use crate::input::{Metadata, Ranges, Trace};

pub use camera::Camera;
pub use layout::{Band, BandKind, Layout, MAX_CELLS, Segment};
pub use survey::Survey;

/// How many sites a cell names.
pub const HOLDERS: usize = 3;

#[derive(Debug, Clone, Serialize)]
pub struct HeapMap {
    #[serde(flatten)]
    pub layout: Layout,
    /// In order of time.
    pub frames: Vec<Frame>,
    /// [`Holder::site`] is an index into this list, counted from 1.
    pub sites: Vec<MapSite>,
}

#[derive(Debug, Clone, Serialize)]
pub struct MapSite {
    /// The id of the site's [`crate::symbols::Frame`].
    pub id: u32,
    pub label: String,
}

#[derive(Debug, Clone, Serialize)]
pub struct Frame {
    /// The moments that it shows, as `--at` names them.
    pub moments: Vec<String>,
    pub point: Point,
    /// `None` without a heap size, like `bands`.
    pub waste: Option<Waste>,
    /// By band: its size and its live bytes.
    pub bands: Option<Vec<(u64, u64)>>,
    #[serde(skip)]
    pub cells: Vec<Cell>,
}

/// Shares are in whole percent, and 0 only for none.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Cell {
    /// The share of its pages that hold a live block.
    pub occupied: u8,
    /// The share of those pages' bytes that the blocks take, with headers and rounding.
    pub fill: u8,
    /// The share of its pages that are in the heap and hold no live block.
    pub releasable: u8,
    /// Largest first.
    pub holders: [Holder; HOLDERS],
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Holder {
    /// 0 for none.
    pub site: u16,
    /// Its share of the bytes that the cell's blocks take.
    pub share: u8,
}

impl HeapMap {
    /// Leaves as releasable only the pages that are `resident`.
    pub(crate) fn keep_resident(&mut self, resident: &Ranges) {
        let per_cell = self.layout.pages_per_cell;
        let arenas = self.layout.bands.iter().filter(|band| band.kind == BandKind::Arena);
        for segment in arenas.flat_map(|band| &band.segments) {
            for index in 0..segment.pages.div_ceil(per_cell) {
                let start = (segment.first_page + index * per_cell).saturating_mul(PAGE);
                let in_ram = resident.bytes_within(start..start.saturating_add(per_cell * PAGE));
                let share = (in_ram * 100).div_ceil(per_cell * PAGE) as u8;
                for frame in &mut self.frames {
                    let cell = &mut frame.cells[segment.first_cell + index as usize];
                    cell.releasable = cell.releasable.min(share.saturating_sub(cell.occupied));
                }
            }
        }
    }
}

/// One frame, from one reading of the trace.
pub fn still(trace: &Trace, at: &Moment) -> Result<HeapMap> {
    let meta = &trace.meta;
    require_addresses(meta)?;
    let (mut heap, mut survey) = (HeapState::new(meta), Survey::new(meta));
    let mut finder = Finder::new(at, meta, &mut heap)?;
    trace.for_each(|event| {
        finder.before(event, &mut heap);
        let step = heap.apply(event);
        survey.after(event, &step, &heap);
        finder.after(event, &mut heap);
    })?;
    let mut camera = Camera::new(survey.finish(), meta, None);
    camera.shoot(&finder.snapshot(&heap)?, Some(at));
    Ok(camera.finish())
}

/// At most `frames` frames, with equally many calls between them. The last shows the end.
pub fn film(trace: &Trace, frames: u64) -> Result<HeapMap> {
    let meta = &trace.meta;
    require_addresses(meta)?;
    let (mut heap, mut survey) = (HeapState::new(meta), Survey::new(meta));
    trace.for_each(|event| {
        let step = heap.apply(event);
        survey.after(event, &step, &heap);
    })?;
    let mut camera = Camera::new(survey.finish(), meta, None);
    camera.schedule(frames, heap.totals().calls);
    heap = HeapState::new(meta);
    trace.for_each(|event| {
        heap.apply(event);
        camera.after(&heap);
    })?;
    camera.shoot(&heap.snapshot_now(), Some(&Moment::End));
    Ok(camera.finish())
}

fn require_addresses(meta: &Metadata) -> Result<()> {
    if !meta.has.addresses {
        bail!(
            "this trace has no addresses, so it has no map; give it a heap with --with, as in `--with first-fit`"
        );
    }
    Ok(())
}

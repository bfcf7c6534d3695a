//! Lays out one frame: a heading, each band under its name, and a legend.

use super::canvas::{Canvas, TEXT_HEIGHT};
use super::palette::{self, FAINT_INK, INK, OUTSIDE, PAPER, RELEASABLE};
use crate::heap_state::PAGE;
use crate::measures::account::Memory;
use crate::measures::heapmap::{Band, BandKind, Cell, Frame, HeapMap};
use crate::words::{bytes, counted, duration};

const MARGIN: usize = 24;
const MAP_WIDTH: usize = 1024;
/// The cells get the largest size at which all bands fit in this height.
const MAP_HEIGHT: usize = 600;
const CELL_SIDES: [usize; 4] = [32, 16, 8, 4];
const LINE: usize = TEXT_HEIGHT + 8;
const GAP: usize = 14;

pub struct Picture<'a> {
    map: &'a HeapMap,
    memory: Option<&'a Memory>,
    /// Each band's index, and its cells up to the last that any frame uses.
    bands: Vec<(usize, usize)>,
    side: usize,
    pub width: usize,
    pub height: usize,
}

impl<'a> Picture<'a> {
    pub fn new(map: &'a HeapMap, memory: Option<&'a Memory>) -> Picture<'a> {
        let used = |band: &Band| {
            let cells = map.frames.iter().map(|frame| &frame.cells[band.cells.clone()]);
            let is_used = |cell: &Cell| cell.occupied > 0 || cell.releasable > 0;
            Some(cells.filter_map(|cells| cells.iter().rposition(is_used)).max()? + 1)
        };
        let bands = map.layout.bands.iter().enumerate();
        let bands: Vec<_> = bands.filter_map(|(index, band)| Some((index, used(band)?))).collect();
        let height = |side: usize| -> usize {
            bands.iter().map(|(_, cells)| cells.div_ceil(MAP_WIDTH / side) * side).sum()
        };
        let side = CELL_SIDES.into_iter().find(|&side| height(side) <= MAP_HEIGHT).unwrap_or(4);
        let lines = 4 + usize::from(memory.is_some());
        let height = 2 * MARGIN + lines * LINE + GAP + bands.len() * (LINE + GAP) + height(side);
        Picture { map, memory, bands, side, width: MAP_WIDTH + 2 * MARGIN, height }
    }

    pub fn draw(&self, frame: &Frame) -> Vec<u8> {
        let mut canvas = Canvas::new(self.width, self.height, PAPER);
        canvas.write((MARGIN, MARGIN), &when(frame), FAINT_INK);
        canvas.write((MARGIN, MARGIN + LINE), &sizes(frame), INK);
        let mut y = MARGIN + 2 * LINE + GAP;
        if let Some(memory) = self.memory {
            canvas.write((MARGIN, y - GAP), &largest_parts(memory), INK);
            y += LINE;
        }
        for &(index, cells) in &self.bands {
            let band = &self.map.layout.bands[index];
            let x = canvas.write((MARGIN, y), &band.name, INK);
            if let Some((size, live)) = frame.bands.as_ref().map(|sizes| sizes[index]) {
                canvas.write(
                    (x, y),
                    &format!("  {} live of {}", bytes(live), bytes(size)),
                    FAINT_INK,
                );
            }
            y = self.draw_cells(&mut canvas, y + LINE, &frame.cells[band.cells.start..][..cells]);
        }
        self.draw_legend(&mut canvas, y);
        canvas.pixels
    }

    /// Returns the y at which the next band starts.
    fn draw_cells(&self, canvas: &mut Canvas, mut y: usize, cells: &[Cell]) -> usize {
        let drawn = self.side - usize::from(self.side >= 8);
        for row in cells.chunks(MAP_WIDTH / self.side) {
            for (column, cell) in row.iter().enumerate() {
                canvas.fill(
                    (MARGIN + column * self.side, y),
                    (drawn, drawn),
                    palette::of_cell(cell),
                );
            }
            y += self.side;
        }
        y + GAP
    }

    fn draw_legend(&self, canvas: &mut Canvas, y: usize) {
        const SWATCH: usize = 14;
        let layout = &self.map.layout;
        let mut x = canvas.write((MARGIN, y), "full ", INK);
        for fill in (1..=100).rev() {
            canvas.fill((x, y), (1, SWATCH), palette::of_fill(fill));
            x += 1;
        }
        x = canvas.write((x, y), " nearly empty (pinned)   ", INK);
        let keys: &[_] = match layout.bands.iter().any(|band| band.kind == BandKind::Opaque) {
            true => &[(OUTSIDE, " no live block")],
            false if self.memory.is_some() => {
                &[(RELEASABLE, " releasable   "), (OUTSIDE, " empty, not in ram")]
            }
            false => &[(RELEASABLE, " releasable   "), (OUTSIDE, " not in the heap")],
        };
        for &(colour, meaning) in keys {
            canvas.fill((x, y), (SWATCH, SWATCH), colour);
            x = canvas.write((x + SWATCH, y), meaning, INK);
        }
        let cell = layout.pages_per_cell * PAGE;
        let row = cell.saturating_mul((MAP_WIDTH / self.side) as u64);
        let mut scale = format!("one square is {}, one row {}", bytes(cell), bytes(row));
        if layout.pools_left_out > 0 {
            scale += &format!(". the {} smallest arenas are left out", layout.pools_left_out);
        }
        canvas.write((MARGIN, y + LINE), &scale, FAINT_INK);
    }
}

fn when(Frame { moments, point, .. }: &Frame) -> String {
    let names: String = moments.iter().map(|moment| format!("{moment}: ")).collect();
    let time = point.time_ns.map(|nanos| format!("{}, ", duration(nanos))).unwrap_or_default();
    format!("{names}{time}after {}", counted(point.calls, "call"))
}

fn sizes(frame: &Frame) -> String {
    let live = bytes(frame.point.live_requested);
    let Some(waste) = &frame.waste else { return format!("{live} live") };
    let [heap, rounding, pinned, releasable] =
        [waste.heap_bytes, waste.rounding_bytes, waste.pinned_bytes, waste.releasable_bytes]
            .map(bytes);
    format!(
        "heap {heap}:  {live} live, {rounding} rounding, {pinned} pinned, {releasable} releasable"
    )
}

/// The three largest parts of RSS and the sum of the rest, which is as much as fits a line.
fn largest_parts(memory: &Memory) -> String {
    let mut parts = memory.parts.named();
    parts.sort_by_key(|part| std::cmp::Reverse(part.1));
    let (largest, rest) = parts.split_at(3);
    let named = largest.iter().map(|(name, part)| format!("{} {name}, ", bytes(*part)));
    let other = bytes(rest.iter().map(|part| part.1).sum());
    format!("in ram {}:  {}{other} other", bytes(memory.rss_bytes), String::from_iter(named))
}

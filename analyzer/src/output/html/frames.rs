//! Packs the cells of the map's frames. `page/cells.js` unpacks them.
//!
//! A frame is a series of planes with one byte for each cell, because like bytes compress best
//! together: occupied, fill and releasable; then for each holder the low and the high byte of its
//! site, and its share. It is compressed with zlib and written in base 64.

use std::io::{self, Write};

use base64::prelude::{BASE64_STANDARD, Engine};
use flate2::Compression;
use flate2::write::ZlibEncoder;

use crate::answer::report::Report;
use crate::measures::heapmap::{Cell, Frame, HOLDERS};

/// Drops frames from the map until the packed ones fit in `room` bytes.
pub fn pack(report: &mut Report, room: usize) -> io::Result<Vec<String>> {
    let Some(map) = &mut report.map else { return Ok(Vec::new()) };
    let frames = &mut map.frames;
    let packed = frames.iter().map(|frame| pack_cells(&frame.cells));
    let mut packed: Vec<String> = packed.collect::<io::Result<_>>()?;
    let focus = report.focus.as_ref().map(|focus| &focus.moment);
    while packed.len() > 1 && packed.iter().map(|text| text.len() + 3).sum::<usize>() > room {
        let index = least_missed(frames, focus);
        frames.remove(index);
        packed.remove(index);
    }
    Ok(packed)
}

/// The frame to drop: the one whose loss leaves the smallest gap. Frames of named moments are kept
/// longer, and that of the judged moment longest.
fn least_missed(frames: &[Frame], focus: Option<&String>) -> usize {
    let calls = |index| frames.get(index).map(|frame: &Frame| frame.point.calls);
    let worth = |&index: &usize| {
        let moments = &frames[index].moments;
        let gap = calls(index + 1).unwrap_or(u64::MAX) - calls(index.wrapping_sub(1)).unwrap_or(0);
        (focus.is_some_and(|focus| moments.contains(focus)), !moments.is_empty(), gap)
    };
    (0..frames.len()).min_by_key(worth).unwrap_or(0)
}

fn pack_cells(cells: &[Cell]) -> io::Result<String> {
    let mut planes = Vec::new();
    let mut plane = |byte: &dyn Fn(&Cell) -> u8| planes.extend(cells.iter().map(byte));
    plane(&|cell| cell.occupied);
    plane(&|cell| cell.fill);
    plane(&|cell| cell.releasable);
    for rank in 0..HOLDERS {
        plane(&|cell| cell.holders[rank].site.to_le_bytes()[0]);
        plane(&|cell| cell.holders[rank].site.to_le_bytes()[1]);
        plane(&|cell| cell.holders[rank].share);
    }
    let mut encoder = ZlibEncoder::new(Vec::new(), Compression::new(4));
    encoder.write_all(&planes)?;
    Ok(BASE64_STANDARD.encode(encoder.finish()?))
}

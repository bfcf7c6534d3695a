//! Copies the undrained records out of a rings file, whose program may still be running.

use std::fs::File;
use std::mem::offset_of;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::atomic::Ordering::Relaxed;

use tracemalloc_trace::Record;
use tracemalloc_trace::block::Instant;
use tracemalloc_trace::columns::MAX_RECORDS;
use tracemalloc_trace::control::{self, Control};
use tracemalloc_trace::ring::{FILE_MAGIC, FileHeader, PAGE, RING_MAGIC, Ring};

use super::outside_markers::OutsideMarkers;
use crate::input::{Process, lossy};

pub struct Rings {
    /// In the order they were made, so a lane's earlier ring comes first.
    pub rings: Vec<Undrained>,
    pub instant: Instant,
    /// Every call completed by this tick is here or in the trace.
    pub horizon: u64,
    pub(super) markers: OutsideMarkers,
    /// Whether some process has set out to fold the trace.
    pub is_kept: bool,
}

pub struct Undrained {
    pub lane: u32,
    /// How many of the lane's records came before.
    pub sequence: u64,
    pub records: Vec<Record>,
}

/// `None` if the trace at `path` has no rings file.
pub fn read(path: &Path, process: &Process) -> Option<Rings> {
    let path = path.canonicalize().ok()?.with_file_name(Path::new(&process.rings).file_name()?);
    let file = path.is_file().then(|| File::open(path).ok())??;
    let field = |offset| word(&file, offset);
    if field(offset_of!(FileHeader, magic))? != FILE_MAGIC
        || field(offset_of!(FileHeader, trace_id))? != process.id
    {
        return None;
    }
    // The rings are copied one by one, so only what precedes the whole copy is sure to be in it.
    let horizon =
        offsets(&file).filter_map(|(offset, capacity)| last_time(&file, offset, capacity)).max();
    let rings = offsets(&file)
        .map(|(offset, capacity)| copy(&file, offset, capacity))
        .collect::<Option<_>>()?;
    let instant = Instant {
        ticks: field(offset_of!(FileHeader, ticks))?,
        nanos: field(offset_of!(FileHeader, nanos))?,
    };
    let mut bytes = [0; size_of::<Control>()];
    file.read_exact_at(&mut bytes, control::OFFSET as u64).ok()?;
    let control = Control::from_bytes(bytes);
    let markers = control.markers().map(|marker| (marker.nanos, lossy(marker.name()))).collect();
    let is_kept = control.is_kept.load(Relaxed) != 0;
    Some(Rings { rings, instant, horizon: horizon.unwrap_or(0), markers, is_kept })
}

fn word(file: &File, offset: usize) -> Option<u64> {
    let mut bytes = [0; 8];
    file.read_exact_at(&mut bytes, offset as u64).ok()?;
    Some(u64::from_ne_bytes(bytes))
}

/// The offset and capacity of each ring.
fn offsets(file: &File) -> impl Iterator<Item = (usize, usize)> {
    let ring_at = |offset| {
        let capacity = word(file, offset + offset_of!(Ring, capacity))? as usize;
        let valid = word(file, offset)? == RING_MAGIC
            && capacity.is_power_of_two()
            && capacity <= MAX_RECORDS;
        valid.then_some((offset, capacity))
    };
    std::iter::successors(ring_at(PAGE), move |&(offset, capacity)| {
        ring_at(offset + Ring::file_len(capacity))
    })
}

fn last_time(file: &File, offset: usize, capacity: usize) -> Option<u64> {
    let slot = word(file, offset + offset_of!(Ring, head))?.checked_sub(1)? as usize % capacity;
    word(file, offset + size_of::<Ring>() + slot * size_of::<Record>() + offset_of!(Record, time))
}

fn copy(file: &File, offset: usize, capacity: usize) -> Option<Undrained> {
    let head = word(file, offset + offset_of!(Ring, head))?;
    let mut slots = vec![Record::default(); capacity];
    // SAFETY: a record is integers without padding, so any bytes make a valid one.
    let bytes = unsafe {
        std::slice::from_raw_parts_mut(slots.as_mut_ptr().cast(), size_of_val(&slots[..]))
    };
    file.read_exact_at(bytes, (offset + size_of::<Ring>()) as u64).ok()?;
    // Read last: a slot is only reused after the tail has passed it.
    let tail = word(file, offset + offset_of!(Ring, tail))?;
    if head.saturating_sub(tail) > capacity as u64 {
        return None;
    }
    Some(Undrained {
        lane: word(file, offset + offset_of!(Ring, lane))? as u32,
        sequence: tail,
        records: (tail..head).map(|sequence| slots[sequence as usize % capacity]).collect(),
    })
}

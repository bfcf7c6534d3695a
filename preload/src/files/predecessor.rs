//! After an exec, finishes the trace of the program that this process was.
//!
//! An exec runs no destructor. Doing it here instead of before the exec needs no hook, and so covers
//! every way to exec, and leaves a program whose exec fails as it was.

use std::sync::atomic::Ordering::Relaxed;

use tracemalloc_trace::block::Header;
use tracemalloc_trace::control::Control;
use tracemalloc_trace::ring::{FILE_MAGIC, FileHeader, PAGE, RING_MAGIC, Ring};
use tracemalloc_trace::{FRAME_LANE, Packer};

use super::{Descriptor, Failure, Identity, LARGEST_RING, TraceFile};
use crate::sys::file::{self, Path};
use crate::sys::{process, syscall};

pub fn finish(rings_path: &Path, me: &Identity, packer: &mut Packer) -> Option<()> {
    let file = file::open(rings_path.as_c_str(), libc::O_RDONLY).ok()?;
    let stat = file::stat(file.0)
        .ok()
        .filter(|stat| stat.st_uid == process::user_id() && stat.st_size >= PAGE as i64)?;
    let len = stat.st_size as usize;
    // SAFETY: the kernel chooses a free address.
    let base =
        unsafe { syscall!(SYS_mmap, 0, len, libc::PROT_READ, libc::MAP_SHARED, file.0, 0) }.ok()?;
    // SAFETY: the mapping has a whole page, and any bytes make a valid header.
    let header = unsafe { &*(base as *const FileHeader) };
    if header.magic.load(Relaxed) == FILE_MAGIC
        && header.process_start == me.start_in_namespace()
        && me.start != 0
    {
        let ring_at = |offset: usize| {
            // SAFETY: the page at `offset` is inside the mapping, and any bytes make a valid header.
            let ring =
                (offset + PAGE <= len).then(|| unsafe { &*((base + offset) as *const Ring) })?;
            let capacity = ring.capacity as usize;
            let valid =
                ring.magic == RING_MAGIC && capacity.is_power_of_two() && capacity <= LARGEST_RING;
            (valid && offset + Ring::file_len(capacity) <= len).then_some((offset, ring))
        };
        let rings = std::iter::successors(ring_at(PAGE), |&(offset, ring)| {
            ring_at(offset + Ring::file_len(ring.capacity as usize))
        });
        // SAFETY: the page stays mapped until `drain` has returned, and that keeps nothing.
        let control = unsafe { Control::in_page(base) };
        if drain(header, control, rings.map(|found| found.1), packer).is_ok() {
            file::remove(rings_path);
        }
    }
    // SAFETY: no reference into the mapping is left.
    unsafe { syscall!(SYS_munmap, base, len) }.ok().map(drop)
}

fn drain<'a>(
    header: &FileHeader,
    control: &'static Control,
    rings: impl Iterator<Item = &'a Ring> + Clone,
    packer: &mut Packer,
) -> Result<(), Failure> {
    let path = Path::of(header.trace_path.split(|&byte| byte == 0).next().unwrap_or_default());
    let records = rings
        .clone()
        .filter(|ring| ring.lane != u64::from(FRAME_LANE))
        .map(|ring| ring.head.load(Relaxed))
        .sum::<u64>();
    if records == header.opening_records.load(Relaxed) {
        // It was forked only to exec.
        file::remove(&path);
        return Ok(());
    }
    let descriptor = Descriptor::keep(file::open(path.as_c_str(), libc::O_RDWR)?, path)?;
    let mut trace = TraceFile {
        descriptor,
        len: header.trace_len.load(Relaxed),
        max_len: header.max_trace_len,
        control,
    };
    // The exec may have ended another thread in the middle of a block.
    file::truncate(trace.descriptor.get()?, trace.len);
    let is_frames = |ring: &&Ring| ring.lane == u64::from(FRAME_LANE);
    let frames_first = rings.clone().filter(is_frames).chain(rings.filter(|ring| !is_frames(ring)));
    let drained = frames_first.flat_map(|ring| {
        // SAFETY: the ring's records are mapped, and its producer is gone.
        unsafe { ring.undrained(ring.head.load(Relaxed)) }
            .map(|(sequence, records)| (ring.lane as u32, sequence, records))
    });
    let outcome = { drained }.try_for_each(|(lane, sequence, records)| {
        let (header, payload) = packer.pack(records);
        trace.append(Header { lane, sequence, ..header }, payload)
    });
    let outcome = outcome
        .and_then(|()| control.markers().try_for_each(|marker| trace.append_marker(&marker)));
    trace.end(if outcome.is_ok() { "exec" } else { "stopped" }, outcome.err());
    trace.descriptor.close();
    Ok(())
}

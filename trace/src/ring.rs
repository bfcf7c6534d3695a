//! The layout of the rings file, which holds the records that are not yet in the trace.
//!
//! The file is a [`FileHeader`] in its own page, and then rings, each a [`Ring`] followed by its
//! records and padded to whole pages. It is shared memory, so numbers are in the machine's order.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Acquire;

use crate::Record;

pub const PAGE: usize = 4096;
pub const FILE_MAGIC: u64 = u64::from_le_bytes(*b"TMrings1");
pub const RING_MAGIC: u64 = u64::from_le_bytes(*b"TMring\0\0");

#[repr(C)]
pub struct FileHeader {
    /// Cleared when the trace needs the rings no longer.
    pub magic: AtomicU64,
    /// The `id` in the trace's process note.
    pub trace_id: u64,
    /// A recent instant on both clocks, for a trace that has no later one.
    pub ticks: AtomicU64,
    pub nanos: AtomicU64,
    /// The rest lets the next program of the same process finish the trace after an exec.
    pub process_start: u64,
    /// The bytes of whole blocks in the trace, and how many there may be.
    pub trace_len: AtomicU64,
    pub max_trace_len: u64,
    /// The records that a forked child starts with, before any call of its own.
    pub opening_records: AtomicU64,
    /// Ends in a NUL.
    pub trace_path: [u8; PAGE - 64],
}

impl FileHeader {
    /// Without its magic, which is stored last.
    pub fn new(trace_id: u64, process_start: u64, max_trace_len: u64) -> FileHeader {
        FileHeader {
            magic: 0.into(),
            trace_id,
            ticks: 0.into(),
            nanos: 0.into(),
            process_start,
            trace_len: 0.into(),
            max_trace_len,
            opening_records: u64::MAX.into(),
            trace_path: [0; PAGE - 64],
        }
    }
}

/// A queue with one producer. Record n of the lane is in slot `n % capacity`.
#[repr(C)]
pub struct Ring {
    pub magic: u64,
    pub lane: u64,
    /// A power of two.
    pub capacity: u64,
    /// The records produced. It moves only past whole calls.
    pub head: AtomicU64,
    _own_cache_line: [u64; 4],
    /// The records that are in the trace file.
    pub tail: AtomicU64,
    _padding: [u64; 7],
}

const _: () = assert!(size_of::<FileHeader>() == PAGE && size_of::<Ring>() == 128);

impl Ring {
    /// A ring that is empty, after the lane's first `sequence` records.
    ///
    /// `capacity` must be a power of two.
    pub fn new(lane: u32, capacity: usize, sequence: u64) -> Ring {
        debug_assert!(capacity.is_power_of_two());
        Ring {
            magic: RING_MAGIC,
            lane: lane.into(),
            capacity: capacity as u64,
            head: sequence.into(),
            _own_cache_line: [0; 4],
            tail: sequence.into(),
            _padding: [0; 7],
        }
    }

    /// Where the first slot is, for a ring that lies in its file.
    pub fn slots(&self) -> *const Record {
        (std::ptr::from_ref(self) as usize + size_of::<Ring>()) as *const Record
    }

    /// The records from the tail up to `head`, in at most two slices, each with its sequence number.
    ///
    /// # Safety
    ///
    /// The capacity must be a power of two, that many slots must follow the ring in memory, and the
    /// records up to `head` must be published. The tail must not pass a slice that is in use.
    pub unsafe fn undrained(&self, head: u64) -> impl Iterator<Item = (u64, &[Record])> {
        debug_assert!(self.magic == RING_MAGIC && self.capacity.is_power_of_two());
        debug_assert!(head <= self.head.load(Acquire));
        let tail = self.tail.load(Acquire);
        let wrap = (tail + 1).next_multiple_of(self.capacity).min(head);
        let parts = [tail..wrap, wrap..head.min(tail + self.capacity)];
        parts.into_iter().filter(move |part| !part.is_empty() && part.start >= tail).map(|part| {
            let (slot, len) = (part.start % self.capacity, part.end - part.start);
            debug_assert!(slot + len <= self.capacity);
            // SAFETY: neither part wraps, and the producer leaves published slots alone.
            let records = unsafe {
                std::slice::from_raw_parts(self.slots().add(slot as usize), len as usize)
            };
            (part.start, records)
        })
    }

    /// The bytes of the file that a ring takes.
    pub const fn file_len(capacity: usize) -> usize {
        (size_of::<Ring>() + capacity * size_of::<Record>()).next_multiple_of(PAGE)
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::Ordering::Relaxed;

    use super::*;

    const CAPACITY: u64 = 8;

    #[repr(C)]
    struct Mapped(Ring, [Record; CAPACITY as usize]);

    #[test]
    fn the_undrained_records_are_those_from_tail_to_head() {
        for tail in 0..3 * CAPACITY {
            for head in tail..=tail + CAPACITY {
                // On the heap, where a memory checker sees a read past the last slot.
                let mut mapped =
                    Box::new(Mapped(Ring::new(1, CAPACITY as usize, tail), Default::default()));
                (tail..head).for_each(|time| mapped.1[(time % CAPACITY) as usize].time = time);
                mapped.0.head.store(head, Relaxed);
                let mut expected = tail..head;
                // SAFETY: the slots follow the ring, and nothing changes it.
                for (first, records) in unsafe { mapped.0.undrained(head) } {
                    assert_eq!(first, expected.start);
                    records
                        .iter()
                        .for_each(|record| assert_eq!(Some(record.time), expected.next()));
                }
                assert!(expected.is_empty());
            }
        }
    }
}

//! The layout of the rings file, which holds the records that are not yet in the trace.
//!
//! The file is a [`FileHeader`] in its own page, and then rings, each a [`Ring`] followed by its
//! records and padded to whole pages. It is shared memory, so numbers are in the machine's order.

use std::sync::atomic::AtomicU64;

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
    pub fn new(lane: u32, capacity: usize, sequence: u64) -> Ring {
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

    /// The bytes of the file that a ring takes.
    pub const fn file_len(capacity: usize) -> usize {
        (size_of::<Ring>() + capacity * size_of::<Record>()).next_multiple_of(PAGE)
    }
}

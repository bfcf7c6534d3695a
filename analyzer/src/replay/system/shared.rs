//! The mapped file through which a worker gets its orders and reports. Any bytes make a valid
//! value, so an allocator that scribbles on it cannot harm the parent.

use std::sync::atomic::AtomicU64;

use crate::replay::clock::Spent;

/// The first argument of a worker.
pub const COMMAND: &std::ffi::CStr = c"replay-worker";
/// The variable that holds the descriptor of the shared file. The script is standard input.
pub const DESCRIPTOR_VARIABLE: &std::ffi::CStr = c"TRACEMALLOC_REPLAY_FD";

pub const MAX_SAMPLES: usize = 2048;

#[repr(C)]
pub struct Shared {
    /// Keeps changing while the worker makes progress.
    pub heartbeat: AtomicU64,
    pub orders: Orders,
    pub findings: Findings,
}

#[derive(Clone, Copy, Default)]
#[repr(C)]
pub struct Orders {
    pub calls: u64,
    pub slots: u64,
    pub lanes: u64,
    /// The address space for blocks that are kept apart; 0 if there are none.
    pub pool_bytes: u64,
    /// The periods of `malloc_trim`; 0 for none.
    pub trim_nanos: u64,
    pub trim_bytes: u64,
    /// 1 if the allocator is to be glibc's.
    pub is_glibc: u64,
}

/// How a worker ended, if it chose to.
pub mod ending {
    pub const FINISHED: u64 = 1;
    /// An allocation of `detail` bytes failed.
    pub const NO_MEMORY: u64 = 2;
    /// The worker itself was refused something, with `detail` as the error number.
    pub const REFUSED: u64 = 3;
    /// The library that was to be preloaded does not serve malloc.
    pub const NOT_PRELOADED: u64 = 4;
}

#[derive(Clone, Copy)]
#[repr(C)]
pub struct Findings {
    pub ending: u64,
    pub detail: u64,
    /// The allocations and frees that are done.
    pub operations: u64,
    pub thread_switches: u64,
    /// Resident bytes before the worker did anything.
    pub anonymous_at_start: u64,
    pub files_at_start: u64,
    /// The anonymous bytes of the worker's tables and stacks, which never change after its start.
    pub bookkeeping: u64,
    /// 1 if glibc's heap size was followed, and agreed with `mallinfo2` at the end.
    pub knows_heap: u64,
    pub peak_heap: u64,
    /// The four measures in their usual order; NaN where there is none.
    pub fragmentation: [f64; 4],
    pub sample_count: u64,
    pub samples: [Sample; MAX_SAMPLES],
}

#[derive(Clone, Copy, Default)]
#[repr(C)]
pub struct Sample {
    pub anonymous: u64,
    /// Resident pages of files and shared memory.
    pub files: u64,
    /// The kernel's high-water mark of both.
    pub high_water: u64,
    pub heap: u64,
    pub spent: Spent,
}

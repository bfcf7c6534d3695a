//! All that a trace says apart from its events.

use std::collections::HashMap;

use super::Stacks;

#[derive(Debug, Clone, Default)]
pub struct Metadata {
    pub process: Process,
    pub has: Features,
    pub ending: Ending,
    /// Indexed by an event's `pool`. Use [`Metadata::pool`].
    pub pools: Vec<Pool>,
    pub stacks: Stacks,
    /// The names of markers, by the `address` of their events.
    pub markers: HashMap<u64, String>,
    /// What the user should know before trusting the numbers.
    pub warnings: Vec<String>,
}

impl Metadata {
    /// Whether the trace holds the whole run of a program that ended in order.
    pub fn complete(&self) -> bool {
        matches!(self.ending, Ending::Exit | Ending::Exec)
    }

    pub fn pool(&self, id: u16) -> &Pool {
        static UNDECLARED: Pool = Pool { name: String::new(), kind: PoolKind::Opaque, header: 0 };
        self.pools.get(usize::from(id)).unwrap_or(&UNDECLARED)
    }
}

/// The traced process. Text is empty, and numbers are 0, where the input does not say.
#[derive(Debug, Clone, Default)]
pub struct Process {
    /// The format that the trace was converted from; empty for our own.
    pub format: String,
    pub id: u64,
    /// Shared by the traces of a program and all its descendants.
    pub run: u64,
    pub pid: u64,
    pub executable: String,
    pub command: Vec<String>,
    /// Seconds since 1970.
    pub started: u64,
    pub glibc_version: String,
    /// `glibc`, `jemalloc`, `tcmalloc`, `mimalloc`, `embedded` or `other`.
    pub allocator: String,
    /// The library that served malloc, or the embedded heap's name with its options.
    pub allocator_detail: String,
    /// How the heap size was obtained, in words.
    pub heap_method: String,
    /// Whether the heap size is only sampled, and so out of date between samples.
    pub heap_sampled: bool,
    /// The file whose malloc the program calls before ours, if there is one.
    pub shadowed_by: String,
    /// The variables that tune allocators and runtimes, as `NAME=value`.
    pub environment: Vec<String>,
    /// The name of the rings file, beside the trace.
    pub rings: String,
    /// The `id` of the trace that this one was forked from, and the time then in ticks.
    pub forked_from: Option<(u64, u64)>,
}

/// What the input can tell. Anything else must show as unknown.
#[derive(Debug, Clone, Copy, Default)]
pub struct Features {
    /// Without them, an event's `address` only identifies its block.
    pub addresses: bool,
    /// Bytes really allocated. Without them, `slack` is 0.
    pub allocated: bool,
    pub heap_size: bool,
    pub time: bool,
    /// Each call's `duration`.
    pub timing: bool,
    pub stacks: bool,
    /// Loads and stores.
    pub accesses: bool,
}

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub enum Ending {
    #[default]
    Exit,
    Exec,
    /// The program is still running or was killed. Its rings gave every completed call.
    Unfinished,
    /// Recording ended before the program did, for this cause.
    Stopped(String),
    /// The file is cut or damaged. Events end where they can no longer be trusted.
    Cut,
}

/// A part of the heap with a size of its own, such as one arena.
#[derive(Debug, Clone, Default)]
pub struct Pool {
    pub name: String,
    pub kind: PoolKind,
    /// How many of a block's allocated bytes lie below its address.
    pub header: u64,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum PoolKind {
    /// One range that grows from `base`: glibc's main arena, or an embedded heap.
    Contiguous { base: u64 },
    /// Regions aligned to `span`, each used from its start, the first from `base`: glibc's other arenas.
    Regions { base: u64, span: u64 },
    /// Each block is its own mapping, so the pool is as large as its live blocks.
    Mapped,
    /// Its layout is unknown.
    #[default]
    Opaque,
}

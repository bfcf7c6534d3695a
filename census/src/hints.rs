//! What the tracer knows of its process, and passes to other observers in the `process` note.

use std::ops::Range;

use tracemalloc_glibc::{Layout, Version};
use tracemalloc_trace::note::{Note, NoteWriter};

/// The default suits a process without a tracer.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct Hints {
    /// The tracer's own memory, in whole pages: its library, its private pages and its rings.
    pub tracer: [Range<u64>; 3],
    /// The addresses that an embedded heap may use.
    pub embedded_heap: Range<u64>,
    /// `None` unless glibc's malloc serves the program, with a known layout.
    pub malloc: Option<Malloc>,
    /// Whether to list the pages that the process still has in common with another.
    pub is_forked: bool,
}

/// Where glibc's malloc keeps its state.
#[derive(Debug, Clone, Copy)]
pub struct Malloc {
    pub(crate) layout: &'static Layout,
    pub(crate) main_arena: u64,
    pub(crate) first_thread: u64,
    pub(crate) errno_depth: u64,
}

impl Malloc {
    /// `first_thread` is the thread pointer of the thread that started the program. Every thread's
    /// `errno` lies `errno_depth` bytes below its thread pointer. On aarch64 it lies above, and
    /// the depth wraps around.
    pub fn new(
        layout: &'static Layout,
        main_arena: u64,
        first_thread: u64,
        errno_depth: u64,
    ) -> Malloc {
        Malloc { layout, main_arena, first_thread, errno_depth }
    }

    fn read(note: &Note) -> Option<Malloc> {
        let layout = Layout::of(Version(note.number("malloc_layout")?.try_into().ok()?))?;
        let [arena, thread] = ["main_arena", "first_thread"]
            .map(|key| note.number(key).filter(|&address| address < 1 << 57));
        Some(Malloc::new(layout, arena?, thread?, note.number("errno_depth")?))
    }
}

const RANGE_KEYS: [[&str; 2]; 4] = [
    ["library_start", "library_end"],
    ["private_start", "private_end"],
    ["rings_start", "rings_end"],
    ["embedded_start", "embedded_end"],
];

impl Hints {
    pub fn write(&self, note: &mut NoteWriter) {
        let ranges = self.tracer.iter().chain([&self.embedded_heap]);
        for (range, [start, end]) in ranges.zip(RANGE_KEYS).filter(|it| !it.0.is_empty()) {
            note.number(start, range.start).number(end, range.end);
        }
        if self.is_forked {
            note.number("is_forked", 1);
        }
        if let Some(malloc) = self.malloc {
            note.number("malloc_layout", malloc.layout.since.0.into());
            note.number("main_arena", malloc.main_arena);
            note.number("first_thread", malloc.first_thread);
            note.number("errno_depth", malloc.errno_depth);
        }
    }

    /// `None` for the note of a tracer that does not say where its own memory is.
    pub fn read(note: &Note) -> Option<Hints> {
        let page = |key| note.number(key).unwrap_or(0) / crate::page_size() * crate::page_size();
        let [library, private, rings, embedded_heap] =
            RANGE_KEYS.map(|[start, end]| page(start)..page(end));
        (!rings.is_empty()).then(|| Hints {
            tracer: [library, private, rings],
            embedded_heap,
            malloc: Malloc::read(note),
            is_forked: note.number("is_forked") == Some(1),
        })
    }
}

//! What changed in which version.

use crate::{ArenaLayout, HeapLayout, TcacheLayout, Version, chunk};

/// The structures of one version's malloc.
#[derive(Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Layout {
    /// The first version that has this layout.
    pub since: Version,
    /// Of every arena.
    pub arena: ArenaLayout,
    /// Of the other arenas' heaps.
    pub heap: HeapLayout,
    /// Of each thread's cache.
    pub tcache: TcacheLayout,
    safe_linking: bool,
    huge_pages_change_span: bool,
}

static LAYOUTS: [Layout; 6] = [
    Layout::new(27),
    Layout::new(30),
    Layout::new(32),
    Layout::new(35),
    Layout::new(42),
    Layout::new(43),
];

impl Layout {
    const fn new(minor: u32) -> Layout {
        Layout {
            since: Version(minor),
            arena: ArenaLayout::new(minor < 43),
            heap: HeapLayout { len: if minor < 35 { 32 } else { 48 } },
            tcache: TcacheLayout {
                bins: if minor < 42 { 64 } else { 76 },
                counter_len: if minor < 30 { 1 } else { 2 },
                counts_down: minor >= 42,
                default_capacity: if minor < 43 { 7 } else { 16 },
            },
            safe_linking: minor >= 32,
            huge_pages_change_span: minor >= 35 && minor < 42,
        }
    }

    /// What a version is expected to have, unchecked. Later versions get the newest layout.
    pub fn of(version: Version) -> Option<&'static Layout> {
        LAYOUTS.iter().rfind(|layout| layout.since <= version)
    }

    /// The pointer that a tcache or fastbin link holds, given the link's own address.
    pub fn reveal_link(&self, address: usize, stored: usize) -> usize {
        if self.safe_linking { stored ^ (address >> 12) } else { stored }
    }

    /// The first chunk in the first heap of an arena other than the main one.
    pub fn first_chunk(&self, arena: usize) -> usize {
        (arena + self.arena.len).next_multiple_of(chunk::ALIGNMENT)
    }

    /// Whether heaps have [`crate::HEAP_SPAN`] under this value of `GLIBC_TUNABLES`.
    ///
    /// From 2.35 to 2.41, reserved huge pages make the span four of them, if the system has any.
    pub fn has_usual_heap_span(&self, tunables: &[u8]) -> bool {
        let mut values = tunables
            .split(|&byte| byte == b':')
            .filter_map(|tunable| tunable.strip_prefix(b"glibc.malloc.hugetlb="));
        !self.huge_pages_change_span || values.all(|value| matches!(value, b"0" | b"1"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_structs_have_the_sizes_that_glibcs_source_gives() {
        let sizes = |minor| {
            let layout = Layout::of(Version(minor))?;
            Some((layout.arena.len, layout.heap.len, layout.tcache.chunk_size()))
        };
        assert_eq!(sizes(26), None);
        assert_eq!(sizes(28), Some((2200, 32, 0x250)));
        assert_eq!(sizes(31), Some((2200, 32, 0x290)));
        assert_eq!(sizes(41), Some((2200, 48, 0x290)));
        assert_eq!(sizes(42), Some((2200, 48, 0x300)));
        assert_eq!(sizes(43), Some((2112, 48, 0x300)));
    }

    #[test]
    fn only_some_versions_change_the_span_for_huge_pages() {
        let usual = |minor, tunables: &str| {
            Layout::of(Version(minor)).unwrap().has_usual_heap_span(tunables.as_bytes())
        };
        let reserved = "glibc.malloc.arena_max=2:glibc.malloc.hugetlb=2";
        assert_eq!([34, 35, 41, 42].map(|it| usual(it, reserved)), [true, false, false, true]);
        assert!(usual(36, "") && usual(36, "glibc.malloc.hugetlb=1"));
    }
}

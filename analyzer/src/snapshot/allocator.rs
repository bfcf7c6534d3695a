//! Tells which malloc a process uses.

use std::ops::Range;

use tracemalloc_glibc::{MainArena, Version};

use super::heap::{Heap, State, main_arena};
use super::image::{Image, Library, Reader};
use crate::input::Ranges;

/// The other known allocators, each with a function that only it exports.
const OTHERS: [(&str, &str); 3] =
    [("jemalloc", "mallctl"), ("tcmalloc", "tc_malloc"), ("mimalloc", "mi_malloc")];
/// The glibc versions to try if the real one is unknown: one for each layout, newest first.
const GUESSES: [u32; 6] = [43, 42, 35, 32, 30, 27];
/// Bounds each search of a library's memory. Real segments of libc or a static program are far
/// smaller.
const LARGEST_SEGMENT: u64 = 16 << 20;

#[derive(Debug, Clone, Default)]
pub(crate) struct Allocator {
    /// `glibc`, `jemalloc`, `tcmalloc`, `mimalloc` or `other`.
    pub name: &'static str,
    /// The file that has its malloc.
    pub path: String,
    pub glibc_version: Option<Version>,
    /// Where libc and the allocator are loaded.
    pub code: Vec<Range<u64>>,
    /// The variables of libc, or of a program that is linked statically.
    glibc_data: Range<u64>,
}

impl Allocator {
    pub fn identify(image: &dyn Image) -> Allocator {
        let (libraries, reader) = (Library::all(image), &mut Reader::new(image));
        let Some(libc) = libraries.iter().find(|it| it.is_libc()).or(libraries.first()) else {
            return Allocator { name: "other", ..Allocator::default() };
        };
        let data = libc.data();
        let glibc = Allocator {
            name: "glibc",
            path: libc.path.clone(),
            glibc_version: version(reader, libc),
            code: vec![libc.range()],
            glibc_data: data.start..data.end.min(data.start + LARGEST_SEGMENT),
        };
        // If libc's own calls go to its own malloc, glibc's is in use, even if a library that was
        // loaded later defines another.
        let own = libc.symbol(reader, "malloc");
        if own.is_some_and(|malloc| points_to(reader, libc, malloc)) {
            return glibc;
        }
        let other = libraries.iter().filter(|it| !it.is_libc()).find_map(|library| {
            let (name, _) = OTHERS.into_iter().find(|(name, function)| {
                library.name().starts_with(&format!("lib{name}"))
                    || ["malloc", function].iter().all(|it| library.symbol(reader, it).is_some())
            })?;
            let code = vec![libc.range(), library.range()];
            Some(Allocator { name, path: library.path.clone(), code, ..glibc.clone() })
        });
        other.unwrap_or(glibc)
    }

    /// Completes "the process …".
    pub fn in_words(&self) -> String {
        match self.name {
            "other" => "has an unknown malloc".into(),
            name => format!("uses {name}"),
        }
    }

    pub fn main_arena(&self, image: &dyn Image) -> Option<MainArena> {
        let version = self.glibc_version.filter(|_| self.name == "glibc")?;
        main_arena(image, self.glibc_data.clone(), version)
    }

    /// `None` unless glibc's malloc is in use, and has a layout that we know.
    pub fn read_heap(&self, image: &dyn Image, readable: &Ranges) -> Option<Heap> {
        let read = |version| Heap::read(image, readable, self.glibc_data.clone(), version);
        match self.glibc_version {
            _ if self.name != "glibc" => None,
            Some(version) => read(version),
            // Choose the layout that finds the least damage, and then the most cached chunks.
            None => {
                GUESSES.into_iter().filter_map(|minor| read(Version(minor))).min_by_key(|heap| {
                    let mut heap = heap.clone();
                    heap.find_cached();
                    let bytes = |state| heap.ranges_of(state).bytes();
                    (bytes(State::Damaged), std::cmp::Reverse(bytes(State::Cached)))
                })
            }
        }
    }
}

/// Whether the loader has written `address` into the library's tables.
fn points_to(reader: &mut Reader, library: &Library, address: u64) -> bool {
    let tables = library.mappings.iter().rev().take(2);
    let mut words =
        tables.flat_map(|it| it.range.clone().take(LARGEST_SEGMENT as usize).step_by(8));
    words.any(|at| reader.word(at) == Some(address))
}

/// Reads the version from the banner that libc prints when it is run as a program.
fn version(reader: &mut Reader, libc: &Library) -> Option<Version> {
    const BEFORE: &[u8] = b" release version ";
    let (start, mut bytes) = (libc.range().start, Vec::new());
    while start + (bytes.len() as u64) < libc.range().end.min(start + LARGEST_SEGMENT) {
        match reader.rest_of_window(start + bytes.len() as u64) {
            [] => bytes.resize(bytes.len() + super::image::PAGE as usize, 0),
            more => bytes.extend_from_slice(more),
        }
    }
    let at = memchr::memmem::find(&bytes, BEFORE).filter(|_| libc.is_libc())?;
    Version::parse(&bytes[at + BEFORE.len()..])
}

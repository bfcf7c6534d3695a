//! The modules that stacks have passed through, and which of them are still loaded.

use core::ops::Range;
use core::slice;
use core::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicU16, AtomicU64, AtomicUsize};

use crate::elf::{Image, UnwindTables};
use crate::storage::{Chunks, Zeroable, scatter};
use crate::table::Table;
use crate::{Host, Module, glibc};

/// In place of a `link_map`: unloaded, with its rules forgotten.
const RETIRED: usize = 0;
/// In place of a `link_map`: unloaded, with its rules still cached.
const UNLOADED: usize = 1;

const FILTER_WORDS: usize = 128;

/// An address range that is written and read under the lock.
struct Span([AtomicUsize; 2]);

impl Span {
    fn get(&self) -> Range<usize> {
        self.0[0].load(Relaxed)..self.0[1].load(Relaxed)
    }

    fn set(&self, range: &Range<usize>) {
        self.0[0].store(range.start, Relaxed);
        self.0[1].store(range.end, Relaxed);
    }
}

pub struct Record {
    id: AtomicU16,
    /// The loader's record of the module, or [`RETIRED`] or [`UNLOADED`].
    link_map: AtomicUsize,
    bias: AtomicUsize,
    extent: Span,
    eh_frame_hdr: Span,
    eh_frame: Span,
    /// A hash of the path and build id; 0 without a build id.
    identity: AtomicU64,
}

// SAFETY: only integers.
unsafe impl Zeroable for Record {}

impl Record {
    pub fn id(&self) -> u16 {
        self.id.load(Relaxed)
    }

    pub fn extent(&self) -> Range<usize> {
        self.extent.get()
    }

    /// # Safety
    ///
    /// The module must stay loaded while the tables are used.
    pub unsafe fn unwind_tables(&self) -> UnwindTables<'_> {
        let bytes = |span: &Span| match span.get() {
            range if range.is_empty() => &[][..],
            // SAFETY: the range is within one of the module's readable segments.
            range => unsafe { slice::from_raw_parts(range.start as *const u8, range.len()) },
        };
        UnwindTables { eh_frame_hdr: bytes(&self.eh_frame_hdr), eh_frame: bytes(&self.eh_frame) }
    }
}

pub struct Modules {
    unloads: AtomicU64,
    /// A bit for each `link_map` ever watched, so that nearly every free stops at one test.
    filter: [AtomicU64; FILTER_WORDS],
    /// From a `link_map` to the id of the last module that it described.
    watched: Table,
    /// Indexed by id.
    records: Chunks<Record>,
    last_id: AtomicU16,
}

impl Modules {
    pub const fn new() -> Self {
        Self {
            unloads: AtomicU64::new(0),
            filter: [const { AtomicU64::new(0) }; FILTER_WORDS],
            watched: Table::new(),
            records: Chunks::new(),
            last_id: AtomicU16::new(0),
        }
    }

    /// How often a known module has been unloaded.
    #[inline]
    pub fn unloads(&self) -> u64 {
        self.unloads.load(Acquire)
    }

    #[inline]
    pub fn bias(&self, id: u16) -> usize {
        self.records.get(id.into()).map_or(0, |record| record.bias.load(Relaxed))
    }

    #[inline]
    fn filter_bit(&self, pointer: usize) -> (&AtomicU64, u64) {
        (&self.filter[(pointer >> 10) % FILTER_WORDS], 1 << ((pointer >> 4) % 64))
    }

    #[inline]
    pub fn note_free(&self, pointer: usize) {
        let (word, bit) = self.filter_bit(pointer);
        if word.load(Relaxed) & bit != 0 {
            self.note_possible_unload(pointer);
        }
    }

    /// The loader holds its lock until after this free, so nothing new is at the address yet.
    #[cold]
    fn note_possible_unload(&self, pointer: usize) {
        if let Some(record) = self.watched.get(pointer).and_then(|id| self.records.get(id as u32))
            && record.link_map.compare_exchange(pointer, UNLOADED, AcqRel, Relaxed).is_ok()
        {
            self.unloads.fetch_add(1, Release);
        }
    }

    fn newest_first(&self) -> impl Iterator<Item = &Record> {
        (1..=self.last_id.load(Relaxed)).rev().filter_map(|id| self.records.get(id.into()))
    }

    /// Only under the lock.
    pub fn retire_unloaded(&self, forget: impl Fn(u16)) {
        for record in self.newest_first().filter(|r| r.link_map.load(Acquire) == UNLOADED) {
            forget(record.id());
            record.link_map.store(RETIRED, Relaxed);
        }
    }

    /// The known, loaded module at an address. Only under the lock.
    pub fn containing(&self, address: usize) -> Option<&Record> {
        self.newest_first()
            .find(|r| r.extent().contains(&address) && r.link_map.load(Acquire) > UNLOADED)
    }

    /// Asks the loader for the module at an address, and defines it. Only under the lock.
    pub fn add<H: Host>(&self, address: usize) -> Option<&Record> {
        let (link_map, path, image) = glibc::module_at(address)?;
        let identity = identity(path, image.build_id());
        // A plugin that is loaded again and again would otherwise use up the ids.
        let same_as_before = self.newest_first().find(|record| {
            identity != 0
                && record.identity.load(Relaxed) == identity
                && record.extent() == image.extent()
                && record.link_map.load(Acquire) == RETIRED
        });
        let record = same_as_before.or_else(|| self.define::<H>(path, &image, identity))?;

        self.watched.set::<H>(link_map, record.id().into())?;
        let (word, bit) = self.filter_bit(link_map);
        word.fetch_or(bit, Relaxed);
        record.link_map.store(link_map, Release);
        Some(record)
    }

    fn define<H: Host>(&self, path: &[u8], image: &Image, identity: u64) -> Option<&Record> {
        let id = Some(self.last_id.load(Relaxed) + 1).filter(|&id| id != crate::HOST_MODULE)?;
        let record = self.records.get_or_map::<H>(id.into())?;
        let extent = image.extent();
        let (eh_frame_hdr, eh_frame) = image.unwind_tables().unwrap_or_default();
        record.id.store(id, Relaxed);
        record.bias.store(image.bias, Relaxed);
        record.extent.set(&extent);
        record.eh_frame_hdr.set(&eh_frame_hdr);
        record.eh_frame.set(&eh_frame);
        record.identity.store(identity, Relaxed);
        H::define_module(&Module {
            id,
            path,
            build_id: image.build_id(),
            bias: image.bias as u64,
            start: extent.start as u64,
            end: extent.end as u64,
        });
        self.last_id.store(id, Relaxed);
        Some(record)
    }
}

fn identity(path: &[u8], build_id: &[u8]) -> u64 {
    if build_id.is_empty() {
        return 0;
    }
    let bytes = path.iter().chain(build_id);
    bytes.fold(1, |hash, &byte| scatter(hash ^ u64::from(byte)).rotate_left(29))
}

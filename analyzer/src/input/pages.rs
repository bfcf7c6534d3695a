//! The size of the traced machine's pages, and the same trace on larger ones.

use anyhow::{Result, ensure};

use super::{AreaKind, Census, Censuses, Metadata, Trace};
use crate::words::bytes;

pub(super) const SMALLEST_PAGE: u64 = 4096;
const LARGEST_PAGE: u64 = 2 << 20;

pub(super) fn is_page_size(size: &u64) -> bool {
    size.is_power_of_two() && (SMALLEST_PAGE..=LARGEST_PAGE).contains(size)
}

impl Metadata {
    /// The least that the kernel can take back.
    pub(crate) fn page_size(&self) -> u64 {
        self.stacks.page_size.unwrap_or(SMALLEST_PAGE)
    }
}

impl Trace {
    /// The blocks keep their addresses, and a page of the heap is in RAM if any part of it was.
    pub(crate) fn on_pages_of(mut self, size: u64) -> Result<Trace> {
        let (path, real) = (self.path.display(), self.meta.page_size());
        ensure!(is_page_size(&size), "--page-size takes a power of two from 4K to 2M");
        ensure!(
            size >= real,
            "{path} was recorded on pages of {}, and cannot tell which parts of them were used; give a larger --page-size",
            bytes(real)
        );
        self = self.whole()?;
        self.meta.stacks.page_size = Some(size);
        self.censuses = self.censuses.take().map(|real| Box::new(Widened { real, size }) as _);
        Ok(self)
    }
}

struct Widened {
    real: Box<dyn Censuses>,
    size: u64,
}

impl Censuses for Widened {
    fn began(&self) -> u64 {
        self.real.began()
    }

    fn times(&self) -> &[u64] {
        self.real.times()
    }

    fn times_before_stop(&self) -> &[u64] {
        self.real.times_before_stop()
    }

    fn get(&self, index: usize) -> Result<Census> {
        let census = self.real.get(index)?;
        let heap = census.areas_of(&[AreaKind::Heap, AreaKind::Anonymous]);
        let widened = census.resident.intersection(&heap).in_whole(self.size).intersection(&heap);
        let resident = census.resident.union(&widened);
        let anonymous_bytes =
            census.anonymous_bytes.saturating_add(resident.bytes() - census.resident.bytes());
        Ok(Census { resident, anonymous_bytes, proportional_bytes: None, ..census })
    }
}

//! The names that `--with` takes.

use std::path::PathBuf;

use anyhow::{Result, bail};
use tracemalloc_heaps::{HEAPS, Spec};

use super::embedded::Design;
use super::report::Row;
use super::system::System;

/// The name that stands for all embedded heaps.
pub const ALL_EMBEDDED: &str = "embedded";

#[derive(Debug, Clone)]
pub struct Allocator {
    pub name: String,
    pub(super) kind: Kind,
}

#[derive(Debug, Clone)]
pub(super) enum Kind {
    System(System),
    Embedded(Spec),
}

impl Allocator {
    /// Libraries are looked for in `directories`, or in the usual places if there are none.
    pub fn parse(name: &str, directories: &[PathBuf]) -> Result<Allocator> {
        let name = name.trim();
        let kind = match (System::parse(name, directories)?, Spec::parse(name)) {
            (Some(system), _) => Kind::System(system),
            (None, Ok(spec)) => Kind::Embedded(spec),
            (None, Err(error)) if error.is_unknown_heap() => bail!(
                "unknown allocator `{name}`; use {}, the path of \
                 a malloc library, `{ALL_EMBEDDED}` for all embedded heaps, or one of them: {}",
                crate::allocators::names(),
                HEAPS.iter().map(|heap| heap.name).collect::<Vec<_>>().join(", ")
            ),
            (None, Err(error)) => bail!("{error}"),
        };
        Ok(Allocator { name: name.into(), kind })
    }

    pub fn is_embedded(&self) -> bool {
        matches!(self.kind, Kind::Embedded(_))
    }

    /// Puts this allocator's name on a row.
    pub(super) fn sign(&self, row: Row) -> Row {
        Row { allocator: self.name.clone(), embedded: self.is_embedded(), ..row }
    }

    /// The context of an error in its replay.
    pub(super) fn cannot_replay(&self) -> String {
        format!("cannot replay on {}", self.name)
    }

    pub(super) fn design(&self, policy_only: bool, heap_size: Option<u64>) -> Option<Design> {
        let Kind::Embedded(spec) = self.kind else { return None };
        let design = Design { policy_only, ..Design::new(spec) };
        Some(heap_size.map_or(design, |bytes| design.with_limit(bytes)))
    }

    pub(crate) fn system(&self) -> Option<&System> {
        match &self.kind {
            Kind::System(system) => Some(system),
            Kind::Embedded(_) => None,
        }
    }
}

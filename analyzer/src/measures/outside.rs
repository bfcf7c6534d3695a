//! The resident memory that the heap does not explain, and where it may come from.

use serde::Serialize;

use crate::heap_state::Totals;
use crate::input::Metadata;
use crate::words::file_name;
use crate::{Event, Op};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Cause {
    /// The program calls another malloc before ours.
    OwnMalloc,
    PythonPools,
    Jvm,
    /// Anonymous mappings that the program made itself.
    OwnMappings,
    /// Thread stacks and static data, or mappings made by direct system calls.
    StacksAndData,
}

/// At the RSS sample with the most anonymous memory.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
pub struct Outside {
    pub rss_bytes: u64,
    /// Code, and other file-backed or shared pages.
    pub file_bytes: u64,
    pub heap_bytes: u64,
    /// Anonymous memory beyond the heap's size. There is more if part of the heap is not resident.
    pub unexplained_bytes: u64,
    /// Resident or not.
    pub own_mappings_bytes: u64,
    pub likely_cause: Cause,
}

#[derive(Default)]
pub(crate) struct Tracker {
    fullest: Totals,
}

impl Tracker {
    #[inline]
    pub fn after(&mut self, event: &Event, totals: &Totals) {
        let anonymous = |totals: &Totals| totals.rss.map(|rss| rss.anonymous);
        if event.op == Op::Rss && anonymous(totals) > anonymous(&self.fullest) {
            self.fullest = *totals;
        }
    }

    pub fn finish(&self, meta: &Metadata) -> Option<Outside> {
        let rss = self.fullest.rss.filter(|_| meta.has.heap_size)?;
        let (heap_bytes, own_mappings_bytes) = (self.fullest.heap(), self.fullest.own_mappings);
        let unexplained_bytes = rss.anonymous.saturating_sub(heap_bytes);
        Some(Outside {
            rss_bytes: rss.total,
            file_bytes: rss.total.saturating_sub(rss.anonymous),
            heap_bytes,
            unexplained_bytes,
            own_mappings_bytes,
            likely_cause: likely_cause(
                meta,
                heap_bytes,
                own_mappings_bytes > unexplained_bytes / 2,
            ),
        })
    }
}

pub(crate) fn likely_cause(meta: &Metadata, heap_bytes: u64, mappings_explain_most: bool) -> Cause {
    let process = &meta.process;
    let modules = meta.stacks.modules.values().filter_map(|module| module.path.to_str());
    let files: Vec<&str> = modules.chain([&*process.executable]).map(file_name).collect();
    let runs = |program: &str, library: &str| {
        let is_version = |rest: &str| rest.chars().all(|it| it.is_ascii_digit() || it == '.');
        let is_program = |file: &str| file.strip_prefix(program).is_some_and(is_version);
        files.iter().any(|file| is_program(file) || file.starts_with(library))
    };
    let pools_are_off = process.environment.iter().any(|it| it.starts_with("PYTHONMALLOC=malloc"))
        || meta.own_pools().any(|pool| pool.name == "pymalloc");
    match mappings_explain_most {
        // If the other malloc really takes the calls, the traced heap stays nearly empty.
        _ if !process.shadowed_by.is_empty() && heap_bytes < 1 << 20 => Cause::OwnMalloc,
        true if runs("python", "libpython") && !pools_are_off => Cause::PythonPools,
        true if runs("java", "libjvm.") => Cause::Jvm,
        true => Cause::OwnMappings,
        false => Cause::StacksAndData,
    }
}

//! The pools that a program manages itself. Each can be read as a trace of its own.
//!
//! In such a trace, the pool's blocks are mallocs and frees, and its regions are mappings. The trace
//! itself shows only malloc, so its figures mean the same with pools and without.

use std::collections::BTreeMap;
use std::sync::Arc;

use anyhow::{Context, Result, bail};
use tracemalloc_trace::note::Note;
use tracemalloc_trace::own_pool::{MAX_ID, TOPIC, WHOLE_REGIONS};

use super::{Features, Metadata, Pool, PoolKind, Trace, lossy};

#[derive(Debug, Clone)]
pub(crate) struct OwnPool {
    pub id: u16,
    pub name: String,
    pub(super) flags: u32,
}

#[derive(Debug, Clone, Default)]
pub(super) struct OwnPools {
    by_id: BTreeMap<u16, OwnPool>,
    /// The pool whose events the trace gives. `None` for malloc.
    shown: Option<OwnPool>,
}

pub(super) type PoolOpener = Arc<dyn Fn(&OwnPool) -> Result<Trace> + Send + Sync>;

impl OwnPool {
    /// Whether it can give back only whole regions, and not single pages.
    pub fn keeps_whole_regions(&self) -> bool {
        self.flags & WHOLE_REGIONS != 0
    }
}

impl OwnPools {
    /// Ignores notes on other topics.
    pub fn apply(&mut self, note: &Note) {
        let id = note.number("id").and_then(|id| u16::try_from(id).ok());
        let Some(id) = id.filter(|id| note.topic == TOPIC.as_bytes() && (1..=MAX_ID).contains(id))
        else {
            return;
        };
        let name = note.text("name").map(lossy).unwrap_or_default();
        let flags = note.number("flags").unwrap_or(0) as u32;
        match note.number("lost") {
            Some(1) => self.by_id.remove(&id),
            _ => self.by_id.insert(id, OwnPool { id, name, flags }),
        };
    }
}

impl Metadata {
    /// The newest first, since a pool may take its regions from an older one.
    pub(crate) fn own_pools(&self) -> impl Iterator<Item = &OwnPool> {
        self.stacks.own_pools.by_id.values().rev()
    }

    pub(crate) fn shown_pool(&self) -> Option<&OwnPool> {
        self.stacks.own_pools.shown.as_ref()
    }

    pub(crate) fn show_pool(&mut self, pool: &OwnPool) {
        self.stacks.own_pools = OwnPools { shown: Some(pool.clone()), by_id: BTreeMap::new() };
        self.pools = vec![Pool { name: pool.name.clone(), kind: PoolKind::Opaque, header: 0 }];
        let (addresses, allocated, heap_size, timing) = (true, true, true, false);
        self.has = Features { addresses, allocated, heap_size, timing, ..self.has };
        self.process.heap_sampled = false;
        self.process.heap_method = "the regions that the pool reports".into();
    }

    /// A small copy, with only what following the events needs.
    pub(crate) fn without_stacks(&self) -> Metadata {
        let mut copy = Metadata { has: self.has, ..Metadata::default() };
        copy.stacks.page_size = self.stacks.page_size;
        copy.stacks.past = self.stacks.past.clone().filter(|_| self.shown_pool().is_some());
        copy
    }

    pub(crate) fn forget_own_pools(&mut self) {
        self.stacks.own_pools = OwnPools::default();
    }
}

impl Trace {
    /// The pool as a trace of its own, with the same stack ids. It has an event for each census,
    /// but not the censuses.
    pub(crate) fn of_pool(&self, pool: &OwnPool) -> Result<Trace> {
        let open = self.pool_opener.as_ref().context("it has no records of that pool");
        let mut trace = open.and_then(|open| open(pool)).with_context(|| {
            format!("cannot read the pool {} of {}", pool.name, self.path.display())
        })?;
        trace.meta.stacks.page_size = self.meta.stacks.page_size;
        Ok(trace)
    }

    pub(crate) fn of_pool_named(&self, name: &str) -> Result<Trace> {
        if let Some(pool) = self.meta.own_pools().find(|pool| pool.name == name) {
            return self.of_pool(pool);
        }
        let names: Vec<&str> = self.meta.own_pools().map(|pool| pool.name.as_str()).collect();
        match names.join(", ") {
            names if names.is_empty() => {
                bail!("{} has no pools; leave out --pool", self.path.display())
            }
            names => bail!("{} has no pool {name}; it has {names}", self.path.display()),
        }
    }
}

//! The flags that show one of the program's pools, or a model of another heap or page size.

use anyhow::Result;

use super::common;
use crate::input::Trace;
use crate::replay;
use crate::words::bytes;

#[derive(clap::Args, Default)]
pub struct PoolArgs {
    /// Show this pool of the program's own, such as pymalloc, instead of malloc's heap
    #[arg(long, value_name = "NAME")]
    pub pool: Option<String>,
}

impl PoolArgs {
    pub fn apply(&self, trace: Trace) -> Result<Trace> {
        match &self.pool {
            Some(name) => trace.of_pool_named(name),
            None => Ok(trace),
        }
    }
}

#[derive(clap::Args, Default)]
pub struct WhatIfArgs {
    /// Put the blocks on this embedded heap, such as first-fit or tlsf:limit=64M
    #[arg(long, value_name = "NAME")]
    with: Option<String>,
    /// Count the waste as on a machine with pages of this size, such as 16K or 64K
    #[arg(long, value_name = "SIZE", value_parser = common::positive_size)]
    page_size: Option<u64>,
}

impl WhatIfArgs {
    pub fn apply(&self, mut trace: Trace) -> Result<Trace> {
        if let Some(size) = self.page_size.filter(|&size| size != trace.meta.page_size()) {
            let real = bytes(trace.meta.page_size());
            trace = trace.on_pages_of(size)?;
            common::warn(&format!(
                "these figures are a model for pages of {}; the trace was recorded on pages of {real}",
                bytes(size)
            ));
        }
        match &self.with {
            Some(name) => replay::on_heap(trace.whole()?, name),
            None => Ok(trace),
        }
    }
}

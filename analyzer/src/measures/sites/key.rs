//! What sites can be ranked by.

use anyhow::{Result, bail};
use serde::Serialize;

use crate::input::Metadata;
use crate::measures::moments::Moment;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Key {
    /// Free bytes that cannot be released, as they share a page with a live block
    Pinned,
    /// Bytes in use
    Live,
    /// Bytes that are never freed
    Leaked,
    /// Allocations so far
    Count,
    /// Bytes allocated so far
    Bytes,
    /// Allocations freed before their thread made another
    Temporary,
    /// Headers and rounding of the blocks in use
    Rounding,
}

impl Key {
    pub fn name(self) -> &'static str {
        ["pinned", "live", "leaked", "count", "bytes", "temporary", "rounding"][self as usize]
    }

    /// Whether it ranks by a number of calls, not of bytes.
    pub fn counts_calls(self) -> bool {
        matches!(self, Key::Count | Key::Temporary)
    }

    /// Whether it sums over the run so far, which takes a [`super::Tracker`].
    pub fn is_cumulative(self) -> bool {
        matches!(self, Key::Count | Key::Bytes | Key::Temporary)
    }

    pub fn default_moment(self) -> Moment {
        match self {
            Key::Pinned => Moment::Worst,
            Key::Live | Key::Rounding => Moment::PeakLive,
            _ => Moment::End,
        }
    }

    /// Whether the trace can tell it.
    pub fn is_known(self, meta: &Metadata) -> bool {
        match self {
            Key::Pinned => meta.has.addresses && meta.has.heap_size,
            Key::Rounding => meta.has.allocated,
            _ => true,
        }
    }

    pub fn require(self, meta: &Metadata) -> Result<()> {
        match (meta.has.stacks, meta.process.format.as_str()) {
            (true, _) => self.require_known(meta),
            (_, "") => {
                bail!("this trace has no call stacks; record it without TRACEMALLOC_STACKS=0")
            }
            (_, format) => bail!(
                "this {format} file has no call stacks; record the program with `analyze record`"
            ),
        }
    }

    pub fn require_known(self, meta: &Metadata) -> Result<()> {
        if !self.is_known(meta) {
            bail!(
                "this trace does not say how its heap was laid out, so it has no {} bytes; use --by live, or record the program with `analyze record`",
                self.name()
            );
        }
        Ok(())
    }
}

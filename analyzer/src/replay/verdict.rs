//! The verdict as the report holds it.

use serde::Serialize;

use crate::measures::sites::{Key, Site};

/// A smaller difference is within the error of a replay.
pub fn is_significant(difference: u64, of: u64) -> bool {
    difference > (of / 10).max(3 << 20)
}

#[derive(Debug, Clone, Serialize)]
#[serde(tag = "kind", rename_all = "snake_case")]
pub enum Verdict {
    Switch(Switch),
    /// None of the allocators tried is significantly better than the recorded one.
    NoAllocatorHelps {
        /// [`Key::Pinned`] if the site wastes memory, and [`Key::Live`] if it merely uses the most.
        by: Key,
        site: Option<Site>,
    },
}

#[derive(Debug, Clone, Serialize)]
pub struct Switch {
    pub allocator: String,
    /// The variables to put before the command; `None` if there are to be none.
    pub setting: Option<String>,
    /// The program has to call `malloc_trim(0)` this often.
    pub trim_every_nanos: Option<u64>,
    pub trim_every_bytes: Option<u64>,
    pub before: Figures,
    pub after: Figures,
}

#[derive(Debug, Clone, Copy, Serialize)]
pub struct Figures {
    pub peak_rss_bytes: u64,
    pub final_rss_bytes: u64,
    pub with_faults_nanos: Option<u64>,
}

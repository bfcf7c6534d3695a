//! Charges memory to the code that allocated it.
//!
//! Totals are kept for each stack, and only named at the end. So a block costs no memory here, and
//! a stack is looked up once.

pub mod history;
mod key;
mod listing;
mod rank;
mod remarks;
mod selection;
mod suppressions;
mod totals;
mod tracker;

use crate::heap_state::Snapshot;
use crate::input::Metadata;
use crate::symbols::Symbols;

pub use key::Key;
pub use listing::{Amount, Entry, Listing, SetApart, Stack, StackFrame, Suppressed};
pub use rank::{Share, Site, by_name, rank};
pub(crate) use remarks::Remarks;
pub use selection::{Filter, Observed, Selection};
pub use suppressions::Suppressions;
pub use totals::{Grouping, StackTotals, Usage};
pub use tracker::Tracker;

/// The sites of one moment, largest first, by [`Key::Pinned`], [`Key::Live`] or [`Key::Rounding`].
pub fn rank_snapshot(
    snapshot: &Snapshot,
    meta: &Metadata,
    symbols: &Symbols,
    key: Key,
) -> Vec<Site> {
    let mut totals = StackTotals::default();
    totals.add_snapshot(snapshot, meta, |_| true);
    rank(&totals, symbols, key)
}

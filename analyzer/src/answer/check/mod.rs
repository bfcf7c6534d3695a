//! Compares a run with a baseline and a budget, and names the code behind what grew.

mod baseline;
mod budget;
mod defaults;
mod judge;
mod measure;
mod resident;
mod summarise;
mod summary;

pub use baseline::Baseline;
pub use budget::Budget;
pub(crate) use budget::WholeBudget;
pub(crate) use judge::judge_whole;
pub use judge::{Cause, Report, Row, Verdict, judge};
pub use measure::{Gauge, Measure, Number};
pub(crate) use resident::add_account;
pub use summarise::summarise;
pub use summary::Checked;

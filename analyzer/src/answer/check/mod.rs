//! Holds a run against a baseline and a budget, and names the code behind what grew.

mod baseline;
mod budget;
mod defaults;
mod judge;
mod measure;
mod summarise;
mod summary;

pub use baseline::Baseline;
pub use budget::Budget;
pub use judge::{Cause, Report, Row, Verdict, judge};
pub use measure::{Measure, Number};
pub use summarise::summarise;
pub use summary::Checked;

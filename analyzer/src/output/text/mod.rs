//! Output for a terminal.

pub mod check;
pub mod diff;
pub mod dump;
pub mod frag;
pub mod histogram;
pub mod lifetimes;
pub mod replay;
pub mod sites;
pub mod sizes;
pub mod timeline;

mod escape;
mod paragraph;
mod table;
mod units;

pub use escape::{printable, printable_lines, shell_word};
pub use paragraph::{WIDTH, paragraph};
pub use table::Table;
pub use units::{bytes, count, counted, duration, or_unknown, percent};

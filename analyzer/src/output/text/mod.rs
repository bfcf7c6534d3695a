//! Output for a terminal.

pub mod check;
pub mod diff;
pub mod dump;
pub mod frag;
pub mod histogram;
pub mod lifetimes;
pub(crate) mod memory;
pub mod replay;
pub mod sites;
pub mod sizes;
pub mod timeline;
pub(crate) mod watch;
pub(crate) mod why;

mod cures;
mod paragraph;
mod table;

pub(crate) use paragraph::wrapped;
pub use paragraph::{WIDTH, paragraph};
pub use table::Table;

pub use crate::released::output_text::*;

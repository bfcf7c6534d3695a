//! Numbers, names and places as people read them. Every layer may use these.

mod escape;
mod labels;
mod units;

pub use escape::{printable, printable_lines, shell_word};
pub use labels::{bare_name, file_name, place, short_name};
pub use units::{bytes, count, counted, duration, or_unknown, parse_time, percent};

pub(crate) use escape::markup_text;
pub(crate) use labels::command_title;
pub(crate) use units::within;

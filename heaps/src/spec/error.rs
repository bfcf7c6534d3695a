//! What to tell someone who mistyped a heap.

use core::fmt;

use super::options::{self, Expected};
use super::{HEAPS, Policy};
use crate::heap::BuildError;

/// A refused heap name. It displays the mistake and the valid choices, on one line.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SpecError<'a>(Mistake<'a>);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Mistake<'a> {
    UnknownHeap(&'a str),
    UnknownOption { heap: &'static str, policy: Policy, name: &'a str },
    BadValue { option: &'static str, value: &'a str, expected: Expected },
    Conflict(&'static str),
    NotLive,
}

impl SpecError<'_> {
    /// Whether the name itself is unknown, so that it may mean some other kind of allocator.
    pub fn is_unknown_heap(&self) -> bool {
        matches!(self.0, Mistake::UnknownHeap(_))
    }
}

impl<'a> From<Mistake<'a>> for SpecError<'a> {
    fn from(mistake: Mistake<'a>) -> Self {
        Self(mistake)
    }
}

impl fmt::Display for SpecError<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0 {
            Mistake::UnknownHeap(name) => {
                write!(f, "unknown heap `{}`; the heaps are ", name.escape_debug())?;
                write_list(f, HEAPS.iter().map(|heap| heap.name))
            }
            Mistake::UnknownOption { heap, policy, name } => {
                write!(f, "{heap} has no option `{}`; its options are ", name.escape_debug())?;
                write_list(f, options::names(policy))
            }
            Mistake::BadValue { option, value, expected } => {
                match value {
                    "" => write!(f, "option `{option}` needs a value ({option}=VALUE): ")?,
                    _ => write!(f, "bad value `{}` for `{option}`: ", value.escape_debug())?,
                }
                match expected {
                    Expected::Size(error) => error.fmt(f),
                    Expected::Text(text) => write!(f, "expected {text}"),
                }
            }
            Mistake::Conflict(text) => f.write_str(text),
            Mistake::NotLive => BuildError::NeedsHandles.fmt(f),
        }
    }
}

impl core::error::Error for SpecError<'_> {}

fn write_list<'a>(f: &mut fmt::Formatter<'_>, names: impl Iterator<Item = &'a str>) -> fmt::Result {
    for (position, name) in names.enumerate() {
        write!(f, "{}{name}", if position == 0 { "" } else { ", " })?;
    }
    Ok(())
}

//! `POLICY[:option=value,...]`, parsed without allocating.

mod catalog;
mod error;
mod options;

pub use catalog::{HEAPS, NamedHeap};
pub use error::SpecError;

use crate::layout::Layout;
use error::Mistake;

/// How a heap chooses where a block goes. [`HEAPS`] describes each.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Policy {
    FirstFit,
    NextFit,
    BestFit,
    WorstFit,
    Segregated,
    SimpleSegregated,
    Buddy,
    DoubleBuddy,
    Tlsf,
    Compacting,
}

/// The three forms of the compacting heap.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CompactingVariant {
    /// `variant=never`: compacts only when told to.
    Never,
    /// `variant=on-oom`, the default: also compacts when a request does not fit.
    OnOutOfMemory,
    /// `variant=small-handles`: the same with a handle table of half the size, which has to be
    /// searched for an unused entry.
    SmallHandles,
}

/// The order of a sequential fit's free list.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Order {
    Address,
    Lifo,
    Fifo,
}

/// The block sizes of a heap that rounds requests to classes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Classes {
    Pow2,
    Pow2And3,
}

/// A policy with all of its options.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Spec {
    name: &'static str,
    policy: Policy,
    variant: CompactingVariant,
    pub(crate) start: usize,
    pub(crate) limit: Option<usize>,
    pub(crate) soft_limit: Option<usize>,
    pub(crate) grow: usize,
    pub(crate) header: usize,
    pub(crate) align: usize,
    pub(crate) min_block: usize,
    pub(crate) order: Order,
    pub(crate) split: bool,
    pub(crate) merge: bool,
    pub(crate) slide: bool,
    pub(crate) large_break: Option<usize>,
    pub(crate) small_break: usize,
    pub(crate) min: usize,
    pub(crate) max: Option<usize>,
    pub(crate) classes: Classes,
}

impl Spec {
    /// Parses a name such as `best-fit:order=lifo,limit=64K`. Case and stray spaces do not matter,
    /// and a later option overrides an earlier one or a preset's.
    pub fn parse(text: &str) -> Result<Self, SpecError<'_>> {
        let text = text.trim_start_matches('\u{feff}');
        let (name, options) = text.split_once(':').unwrap_or((text, ""));
        let name = name.trim();
        let heap = HEAPS.iter().find(|heap| same_word(heap.name, name));
        let heap = heap.ok_or(Mistake::UnknownHeap(name))?;
        let mut spec = Self::defaults(heap);
        for option in heap.options.split(',').chain(options.split(',')).map(str::trim) {
            if !option.is_empty() {
                options::apply(&mut spec, option)?;
            }
        }
        if spec.limit.is_some_and(|limit| spec.start > limit) {
            // A preset's start gives way to a smaller limit; only the user's own is a mistake.
            let key = |option| str::split(option, '=').next().unwrap_or_default().trim();
            if options.split(',').any(|option| same_word("start", key(option))) {
                return Err(Mistake::Conflict("`start` is above `limit`").into());
            }
            spec.start = spec.limit.unwrap_or_default();
        }
        if spec.max.is_some_and(|max| spec.min > max) {
            return Err(Mistake::Conflict("`min` is above `max`").into());
        }
        Ok(spec)
    }

    /// Like [`parse`](Self::parse), but refuses a heap that cannot serve malloc.
    pub fn parse_live(text: &str) -> Result<Self, SpecError<'_>> {
        let spec = Self::parse(text)?;
        if spec.policy == Policy::Compacting { Err(Mistake::NotLive.into()) } else { Ok(spec) }
    }

    fn defaults(heap: &NamedHeap) -> Self {
        Self {
            name: heap.name,
            policy: heap.policy,
            variant: CompactingVariant::OnOutOfMemory,
            start: 0,
            limit: None,
            soft_limit: None,
            grow: 4096,
            header: Layout::PLAIN.header,
            align: Layout::PLAIN.align,
            min_block: Layout::PLAIN.min_block,
            order: Order::Address,
            split: true,
            merge: true,
            slide: false,
            large_break: None,
            small_break: 0,
            min: 0,
            max: None,
            classes: if heap.policy == Policy::DoubleBuddy {
                Classes::Pow2And3
            } else {
                Classes::Pow2
            },
        }
    }

    /// The policy's or preset's name, without options.
    pub fn name(&self) -> &'static str {
        self.name
    }

    /// The policy, with presets resolved.
    pub fn policy(&self) -> Policy {
        self.policy
    }

    /// The variant, if this is the compacting heap.
    pub fn compacting(&self) -> Option<CompactingVariant> {
        (self.policy == Policy::Compacting).then_some(self.variant)
    }

    /// The initial size.
    pub fn start(&self) -> usize {
        self.start
    }

    /// The hard limit, if the heap is bounded. A region need be no larger.
    pub fn limit(&self) -> Option<usize> {
        self.limit
    }

    /// The same heap under another hard limit, with `start` lowered to it if need be.
    #[must_use]
    pub fn with_limit(self, limit: usize) -> Self {
        Self { limit: Some(limit), start: self.start.min(limit), ..self }
    }
}

/// Compares names, ignoring case and the difference between `-` and `_`.
fn same_word(known: &str, typed: &str) -> bool {
    let fold = |byte: u8| if byte == b'_' { b'-' } else { byte.to_ascii_lowercase() };
    known.bytes().map(fold).eq(typed.bytes().map(fold))
}

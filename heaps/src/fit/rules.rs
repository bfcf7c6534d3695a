//! How a heap splits and merges.

use crate::layout::Layout;
use crate::spec::Spec;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Rules {
    pub merge: bool,
    /// Whether a shrinking block moves into a free left neighbour when only that one is free.
    pub slide: bool,
    /// The smallest remainder that is split off; `usize::MAX` for a heap that never splits.
    pub min_remainder: usize,
    /// Holes larger than this are used from the middle.
    pub large_break: usize,
    /// Holes smaller than this are taken whole.
    pub small_break: usize,
}

impl Rules {
    /// What a policy has unless options say otherwise.
    pub const PLAIN: Self = Self {
        merge: true,
        slide: false,
        min_remainder: Layout::PLAIN.min_block,
        large_break: usize::MAX,
        small_break: 0,
    };

    pub fn new(spec: &Spec, layout: &Layout) -> Self {
        Self {
            merge: spec.merge,
            slide: spec.slide && spec.merge,
            min_remainder: if spec.split { layout.min_block } else { usize::MAX },
            large_break: spec.large_break.filter(|_| spec.split).unwrap_or(usize::MAX),
            small_break: spec.small_break,
        }
    }

    #[inline(always)]
    pub fn has_breaks(&self) -> bool {
        self.large_break != usize::MAX || self.small_break > 0
    }
}

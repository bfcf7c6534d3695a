//! Header size, alignment and minimal block: what a spec asks for, and what a mode makes of it.

use crate::memory::Memory;
use crate::spec::{Order, Policy, Spec};

/// The factor by which [`Mode::PolicyOnly`] magnifies a heap.
pub const POLICY_ONLY_SCALE: usize = 16;

/// How faithfully a heap follows the layout options of its [`Spec`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    /// For a 64-bit program's malloc: 16-byte alignment, a header of at least 8 bytes and blocks
    /// of at least 32, whatever the spec says.
    Live,
    /// Exactly the spec's layout: for replay, and for a 32-bit device. A layout narrower than
    /// the live one uses 32-bit words, and its heap ends at 4 GiB.
    Replay,
    /// Removes the cost of headers and alignment, as Johnstone and Wilson (1998) did. Request
    /// [`AnyHeap::policy_only_request`](crate::AnyHeap::policy_only_request) bytes and divide the
    /// sizes and offsets that come back by [`POLICY_ONLY_SCALE`]. The spec's own sizes (`limit`,
    /// `grow`, ...) are magnified for you. Requests of 0 and 1 bytes count as 2.
    PolicyOnly,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Layout {
    pub header: usize,
    /// A power of two that divides every payload address and every block size.
    pub align: usize,
    /// Has room for the header and a byte, and for the tag and an index node.
    pub min_block: usize,
    /// The size of a block whose index node reaches over the place of its footer.
    pub crowded_block: usize,
    /// Whether tags and links have 64 bits rather than 32. Implies an alignment of 16.
    pub wide: bool,
}

impl Layout {
    /// What a policy has unless options say otherwise.
    pub const PLAIN: Self =
        Self { header: 8, align: 16, min_block: 32, crowded_block: 32, wide: true };

    pub fn new(spec: &Spec, mode: Mode) -> Self {
        let (header, align, min_block) = match (spec.policy(), mode) {
            // A 16-byte header lets blocks start on their natural boundaries.
            (Policy::Buddy | Policy::DoubleBuddy | Policy::SimpleSegregated, _) => (16, 16, 32),
            (_, Mode::Live) => (spec.header.next_multiple_of(8), 16, spec.min_block.max(32)),
            (_, Mode::Replay) => (spec.header, spec.align, spec.min_block),
            (_, Mode::PolicyOnly) => (16, 16, 32),
        };
        let wide = header % 8 == 0 && align == 16 && min_block >= 32;
        let crowded_block = match (wide, spec.order) {
            (true, _) => 32,
            (false, Order::Address) => 12,
            (false, Order::Lifo | Order::Fifo) => 20,
        };
        let min_block = min_block.max(header + 1).max(crowded_block).next_multiple_of(align);
        Self { header, align, min_block, crowded_block, wide }
    }

    /// The largest heap that this layout's words can describe.
    pub fn max_heap(&self) -> usize {
        if self.wide { Memory::<true>::MAX_SIZE } else { Memory::<false>::MAX_SIZE }
    }

    /// The size of the block that holds `request` bytes, unless that is absurdly large. The result
    /// can be added to an offset without overflow.
    #[inline(always)]
    pub fn block_size(&self, request: usize) -> Option<usize> {
        (request < isize::MAX as usize / 2).then(|| {
            ((request + self.header + self.align - 1) & !(self.align - 1)).max(self.min_block)
        })
    }

    /// The largest request that a block of `size` bytes can serve.
    pub fn payload_size(&self, size: usize) -> usize {
        if size < self.min_block { 0 } else { size - self.header }
    }
}

impl Mode {
    /// The spec with its sizes in this mode's units.
    pub(crate) fn scale(self, spec: &Spec) -> Spec {
        let mut spec = *spec;
        if self == Self::PolicyOnly {
            let Spec { start, grow, small_break, min, max, limit, soft_limit, large_break, .. } =
                &mut spec;
            let optional = [limit, soft_limit, large_break, max].into_iter().flatten();
            for size in [start, grow, small_break, min].into_iter().chain(optional) {
                *size = size.saturating_mul(POLICY_ONLY_SCALE);
            }
        }
        spec
    }
}

//! One step of a script.

use tracemalloc_trace::{Event, Op};

use crate::heap_state::{Block, BlockId, HeapState, PAGE, Step};

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[repr(u8)]
pub enum Kind {
    #[default]
    Malloc,
    Calloc,
    /// A block that a forked child starts with. It does not advance the clock of bytes allocated.
    Inherited,
    /// Resizes the slot's block; with an empty slot, it is `realloc(NULL, size)`.
    Realloc,
    Free,
    /// Writes to some pages of the slot's block; see [`Call::touches`].
    Touch,
    /// `size` is the padding to keep.
    Trim,
    /// `slot` is the parameter and `size` its value.
    Mallopt,
    /// The lane's thread ends. The next call on the lane starts a new one.
    Exit,
    /// `size` is the time in the recorded run.
    Tick,
    /// `size` is a [`super::LockReason`].
    Lock,
    Unlock,
    /// A round of ageing ends.
    RoundEnd,
    /// The moment at which allocators are compared.
    Goal,
    /// The worker is to measure itself.
    Sample,
}

impl Kind {
    #[inline]
    pub fn allocates(self) -> bool {
        matches!(self, Kind::Malloc | Kind::Calloc | Kind::Inherited | Kind::Realloc)
    }

    /// An allocation or a free.
    #[inline]
    pub fn is_operation(self) -> bool {
        self.allocates() || self == Kind::Free
    }
}

/// A call whose block is named by a small number, so that no replay has to look up an address.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[repr(C)]
pub struct Call {
    pub size: u64,
    pub slot: u32,
    /// Stands for one thread at a time. Lane 0 is the main thread.
    pub lane: u16,
    pub kind: Kind,
    /// The bits [`Call::PARTLY_TOUCHED`] and [`Call::APART`]. The lower bits hold the alignment's
    /// logarithm, or 0 for the allocator's default.
    pub traits: u8,
}

impl Call {
    /// The `size` of an unlock that lifts all of a block's locks.
    pub const EVERY_REASON: u64 = u64::MAX;

    /// The `size` of a sample that has to be right to the page.
    pub const EXACT: u64 = 1;

    /// The new block goes to a pool of its own.
    pub const APART: u8 = 1 << 6;
    /// Only the new block's first byte is written. [`Kind::Touch`] does the rest.
    pub const PARTLY_TOUCHED: u8 = 1 << 7;

    /// A touch's `size` is its first offset times this, plus its number of pages.
    const PAGES_PER_TOUCH: u64 = 1 << 24;

    pub fn new(kind: Kind, slot: u32, size: u64) -> Call {
        Call { kind, slot, size, ..Call::default() }
    }

    #[inline]
    pub fn alignment(&self) -> usize {
        1 << (self.traits % Call::APART)
    }

    #[inline]
    pub fn is_apart(&self) -> bool {
        self.traits & Call::APART != 0
    }

    #[inline]
    pub fn is_partly_touched(&self) -> bool {
        self.traits & Call::PARTLY_TOUCHED != 0
    }

    /// The calls that write `count` bytes of a block, a page apart from `offset` on.
    pub fn touches(slot: u32, offset: u64, count: u64) -> impl Iterator<Item = Call> {
        let most = Call::PAGES_PER_TOUCH - 1;
        (0..count).step_by(most as usize).map(move |done| {
            let size = (offset + done * PAGE) * Call::PAGES_PER_TOUCH + (count - done).min(most);
            Call::new(Kind::Touch, slot, size)
        })
    }

    #[inline]
    pub fn touched_offsets(self) -> impl Iterator<Item = u64> {
        let (first, count) = (self.size / Call::PAGES_PER_TOUCH, self.size % Call::PAGES_PER_TOUCH);
        (0..count).map(move |page| first + page * PAGE)
    }

    /// What this call adds to the clock of bytes allocated.
    #[inline]
    pub fn bytes_allocated(&self) -> u64 {
        if self.kind.allocates() && self.kind != Kind::Inherited { self.size } else { 0 }
    }

    /// Passes on the calls that repeat `event`, which `heap` has just applied, each with the
    /// block that it ends.
    ///
    /// A failed allocation and a free of an unknown block give none. A block whose free the trace
    /// lacks is freed when its address is given out again.
    #[inline(always)]
    pub fn repeating(
        event: &Event,
        step: &Step,
        heap: &HeapState,
        mut emit: impl FnMut(Call, Option<&Block>),
    ) {
        let slot = |id: BlockId| id.index() as u32;
        let resized = step.ended.as_ref().filter(|(id, _)| Some(*id) == step.begun);
        if let (Some((id, block)), None) = (&step.ended, resized) {
            emit(Call::new(Kind::Free, slot(*id), 0), Some(block));
        }
        if let Some((id, block)) = &step.displaced {
            emit(Call::new(Kind::Free, slot(*id), 0), Some(block));
        }
        let Some(id) = step.begun else { return };
        let (kind, traits) = match event.op {
            Op::Calloc => (Kind::Calloc, 0),
            Op::Realloc => (Kind::Realloc, 0),
            Op::Valloc | Op::Pvalloc => (Kind::Malloc, 12),
            Op::Inherited => (Kind::Inherited, event.align_log2.min(47)),
            _ => (Kind::Malloc, event.align_log2.min(47)),
        };
        let call = Call { traits, ..Call::new(kind, slot(id), heap.block(id).requested) };
        emit(call, resized.map(|(_, block)| block));
    }
}

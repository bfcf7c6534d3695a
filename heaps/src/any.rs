//! A heap chosen at run time.

use core::fmt;
use core::mem::MaybeUninit;
use core::ptr::NonNull;

use crate::arena::Arena;
use crate::classed::{Buddy, ClassedHeap, SimpleSegregated};
use crate::fit::{FitHeap, Rules};
use crate::heap::{BlockInfo, BuildError, Corruption, Heap, HeapError, Payload, Stats};
use crate::index::{BestFit, Search, Segregated, Sequential, SmallFirst, Tlsf};
use crate::layout::{Layout, Mode, POLICY_ONLY_SCALE};
use crate::region::Region;
use crate::spec::{Order, Policy, Spec};

/// Whichever heap a [`Spec`] names. The value takes about 600 words and can be moved freely.
pub struct AnyHeap<R>(Kind<R>);

// There is no other heap to box the large variants in.
#[allow(clippy::large_enum_variant)]
#[repr(u8)]
enum Kind<R> {
    FirstFit(FitHeap<R, SmallFirst<Sequential>, true, true>),
    BestFit(FitHeap<R, SmallFirst<BestFit>, true, true>),
    Segregated(FitHeap<R, Segregated, true, true>),
    Tlsf(FitHeap<R, Tlsf, true, true>),
    Sequential64(FitHeap<R, Sequential, true, false>),
    Sequential32(FitHeap<R, Sequential, false, false>),
    Best64(FitHeap<R, BestFit, true, false>),
    Best32(FitHeap<R, BestFit, false, false>),
    Segregated64(FitHeap<R, Segregated, true, false>),
    Segregated32(FitHeap<R, Segregated, false, false>),
    Tlsf64(FitHeap<R, Tlsf, true, false>),
    Tlsf32(FitHeap<R, Tlsf, false, false>),
    Buddy(ClassedHeap<R, Buddy>),
    Simple(ClassedHeap<R, SimpleSegregated>),
}

/// Evaluates an expression on the heap inside, whatever its type.
macro_rules! with_heap {
    ($kind:expr, $heap:ident => $body:expr) => {
        with_heap!($kind, $heap, $body, FirstFit BestFit Segregated Tlsf Sequential64 Sequential32
            Best64 Best32 Segregated64 Segregated32 Tlsf64 Tlsf32 Buddy Simple)
    };
    ($kind:expr, $heap:ident, $body:expr, $($variant:ident)*) => {
        match $kind { $(Kind::$variant($heap) => $body,)* }
    };
}

/// The same, but reaches the heaps that people pick for speed without an indirect jump.
macro_rules! with_usual_heap_first {
    ($kind:expr, $heap:ident => $body:expr) => {
        match $kind {
            Kind::FirstFit($heap) => $body,
            Kind::Segregated($heap) => $body,
            Kind::Tlsf($heap) => $body,
            other => in_own_frame(move || with_heap!(other, $heap => $body)),
        }
    };
}

/// Runs `work` out of line, so that its code and temporaries do not weigh on the caller.
#[inline(never)]
fn in_own_frame<T>(work: impl FnOnce() -> T) -> T {
    work()
}

impl<R: Region> AnyHeap<R> {
    /// Builds an empty heap of the spec's `start` size at the bottom of `region`.
    pub fn new(spec: &Spec, region: R, mode: Mode) -> Result<Self, BuildError> {
        let mut slot = MaybeUninit::uninit();
        Self::new_in(&mut slot, spec, region, mode)?;
        // SAFETY: `new_in` succeeded.
        Ok(unsafe { slot.assume_init() })
    }

    /// Like [`new`](Self::new), but builds the heap where it is to stay, for small stacks.
    pub fn new_in<'slot>(
        slot: &'slot mut MaybeUninit<Self>,
        spec: &Spec,
        region: R,
        mode: Mode,
    ) -> Result<&'slot mut Self, BuildError> {
        let spec = &mode.scale(spec);
        let layout = Layout::new(spec, mode);
        let (align, order) = (layout.align, spec.order);
        let plain = layout == Layout::PLAIN
            && Rules::new(spec, &layout) == Rules::PLAIN
            && order == Order::Address;
        macro_rules! build {
            ($heap:ident, $part:expr => $variant:ident) => {{
                let arena = Arena::new(spec, region, layout.max_heap())?;
                let heap = || Kind::$variant($heap::new(spec, layout, arena, $part));
                in_own_frame(|| slot.write(Self(heap())))
            }};
            ($index:expr => $(plain $plain:ident,)? wide $wide:ident, narrow $narrow:ident) => {
                match layout.wide {
                    $(true if plain => build!(FitHeap, $index => $plain),)?
                    true => build!(FitHeap, $index => $wide),
                    false => build!(FitHeap, $index => $narrow),
                }
            };
        }
        let search = match spec.policy() {
            Policy::NextFit => Search::Next,
            Policy::WorstFit => Search::Worst,
            _ => Search::First,
        };
        let built = match spec.policy() {
            Policy::FirstFit if plain => build!(FitHeap, SmallFirst::first_fit() => FirstFit),
            Policy::BestFit if plain => build!(FitHeap, SmallFirst::best_fit() => BestFit),
            Policy::FirstFit | Policy::NextFit | Policy::WorstFit => {
                build!(Sequential::new(search, order) => wide Sequential64, narrow Sequential32)
            }
            Policy::BestFit => build!(BestFit::new(order) => wide Best64, narrow Best32),
            Policy::Segregated => {
                let sizes = Segregated::exact_sizes(spec, &layout)?;
                build!(Segregated::new(sizes, align) =>
                    plain Segregated, wide Segregated64, narrow Segregated32)
            }
            Policy::Tlsf => build!(Tlsf::new(align) => plain Tlsf, wide Tlsf64, narrow Tlsf32),
            Policy::Buddy | Policy::DoubleBuddy => build!(ClassedHeap, Buddy => Buddy),
            Policy::SimpleSegregated => build!(ClassedHeap, SimpleSegregated => Simple),
            Policy::Compacting => return Err(BuildError::NeedsHandles),
        };
        with_heap!(&mut built.0, heap => heap.claim_start());
        Ok(built)
    }

    /// What to request in [`Mode::PolicyOnly`] so that the block, header included, is exactly
    /// [`POLICY_ONLY_SCALE`] times `size`.
    #[inline]
    pub fn policy_only_request(&self, size: usize) -> usize {
        size.saturating_mul(POLICY_ONLY_SCALE).saturating_sub(self.header_size())
    }
}

impl<R: Region> Heap for AnyHeap<R> {
    #[inline]
    fn allocate(&mut self, size: usize, align: usize) -> Option<NonNull<u8>> {
        with_usual_heap_first!(&mut self.0, heap => heap.allocate(size, align))
    }

    #[inline]
    unsafe fn free(&mut self, ptr: NonNull<u8>) -> Result<(), HeapError> {
        // SAFETY: the caller's promise is passed on.
        unsafe { with_usual_heap_first!(&mut self.0, heap => heap.free(ptr)) }
    }

    #[inline]
    unsafe fn reallocate(
        &mut self,
        ptr: NonNull<u8>,
        size: usize,
        align: usize,
        payload: Payload,
    ) -> Result<NonNull<u8>, HeapError> {
        // SAFETY: the caller's promise is passed on.
        unsafe { with_heap!(&mut self.0, heap => heap.reallocate(ptr, size, align, payload)) }
    }

    #[inline]
    unsafe fn block_info(&self, ptr: NonNull<u8>) -> Result<BlockInfo, HeapError> {
        // SAFETY: the caller's promise is passed on.
        unsafe { with_heap!(&self.0, heap => heap.block_info(ptr)) }
    }

    #[inline]
    fn header_size(&self) -> usize {
        with_heap!(&self.0, heap => heap.header_size())
    }

    #[inline]
    fn contains(&self, ptr: *const u8) -> bool {
        with_heap!(&self.0, heap => heap.contains(ptr))
    }

    #[inline]
    fn size(&self) -> usize {
        with_heap!(&self.0, heap => heap.size())
    }

    fn stats(&self) -> Stats {
        with_heap!(&self.0, heap => heap.stats())
    }

    fn largest_allocatable(&self) -> usize {
        with_heap!(&self.0, heap => heap.largest_allocatable())
    }

    fn trim(&mut self) -> usize {
        with_heap!(&mut self.0, heap => heap.trim())
    }

    fn set_soft_limit(&mut self, bytes: usize) -> usize {
        with_heap!(&mut self.0, heap => heap.set_soft_limit(bytes))
    }

    fn check(&self) -> Result<(), Corruption> {
        with_heap!(&self.0, heap => heap.check())
    }
}

impl<R: Region> fmt::Debug for AnyHeap<R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("AnyHeap").field(&self.stats()).finish()
    }
}

//! Heaps for small devices and for experiments: `no_std`, allocation-free, over memory you supply.
//!
//! Name a heap with a [`Spec`], give it a [`Region`], and use it through the [`Heap`] trait:
//!
//! ```
//! use core::mem::MaybeUninit;
//! use tracemalloc_heaps::{AnyHeap, Heap, HeapError, Mode, SliceRegion, Spec};
//!
//! let mut memory = [MaybeUninit::uninit(); 16 * 1024];
//! let spec = Spec::parse("tlsf:start=8K")?;
//! let mut heap = AnyHeap::new(&spec, SliceRegion::new(&mut memory), Mode::Live)?;
//!
//! let block = heap.allocate(100, 8).expect("the heap is empty");
//! assert!(heap.allocate(20_000, 8).is_none());
//! // SAFETY: the block came from this heap and is not used again.
//! unsafe {
//!     heap.free(block)?;
//!     assert_eq!(heap.free(block), Err(HeapError::DoubleFree));
//! }
//! assert_eq!(heap.stats().holes, 1);
//! # Ok::<(), Box<dyn core::error::Error>>(())
//! ```
//!
//! [`HEAPS`] lists the policies and presets. A heap takes no lock: put it behind a mutex or a
//! critical section to share it, as `examples/static_array.rs` does for a global allocator.
//! No operation recurses, and a heap never touches its region above the current top.
//!
//! On a 32-bit device, name a narrow layout such as `tlsf:header=4,align=4,min_block=12`, pass
//! [`Mode::Replay`] so that it is followed exactly, and build the heap in a `static` with
//! [`AnyHeap::new_in`].
//!
//! Where fragmentation must not cause a failure, [`CompactingHeap`] moves blocks behind handles.

#![no_std]
#![warn(missing_docs)]

mod any;
mod arena;
mod classed;
mod compacting;
mod fit;
mod heap;
mod index;
mod layout;
mod memory;
mod region;
mod size;
mod spec;

pub use any::AnyHeap;
pub use compacting::{CompactingHeap, CompactingStats, Compaction, Guard, Handle, HandleError};
pub use heap::{BlockInfo, BuildError, Corruption, Heap, HeapError, Payload, Stats};
pub use layout::{Mode, POLICY_ONLY_SCALE};
pub use region::{Region, SliceRegion};
pub use size::{SizeError, parse_size};
pub use spec::{CompactingVariant, HEAPS, NamedHeap, Policy, Spec, SpecError};

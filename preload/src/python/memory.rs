//! Reads through the interpreter's pointers, none of which is trusted to lead anywhere.

use tracemalloc_unwind::is_readable;

/// No system has smaller pages.
const GRANULE_BITS: u32 = 12;
const REMEMBERED: usize = 512;

/// Asks the kernel about a page the first time that a pointer leads there.
///
/// The answer is kept, so this is no guard against memory that has since been unmapped. The callers
/// stay away from the moments when CPython's pointers may be stale; this catches what they miss.
/// All-zero bytes are a new one.
pub struct Memory {
    /// One more than the number of a granule that was readable.
    readable: [usize; REMEMBERED],
}

/// Bytes that were found readable.
#[derive(Clone, Copy)]
pub struct Object {
    pub address: usize,
    len: usize,
}

impl Memory {
    #[inline(always)]
    fn has_granule(&mut self, granule: usize) -> bool {
        self.readable[granule % REMEMBERED] == granule + 1 || self.ask_kernel(granule)
    }

    #[cold]
    fn ask_kernel(&mut self, granule: usize) -> bool {
        let answer = granule != 0 && is_readable(granule << GRANULE_BITS);
        if answer {
            self.readable[granule % REMEMBERED] = granule + 1;
        }
        answer
    }

    /// A structure, which is aligned and smaller than a page.
    #[inline(always)]
    pub fn object(&mut self, address: usize, len: usize) -> Option<Object> {
        let (first, last) =
            (address >> GRANULE_BITS, address.wrapping_add(len - 1) >> GRANULE_BITS);
        let is_there = address.is_multiple_of(8)
            && self.has_granule(first)
            && (last == first || self.has_granule(last));
        is_there.then_some(Object { address, len })
    }

    /// The contents of an object that never changes, and that a frame of this thread keeps alive.
    pub fn bytes<'a>(&mut self, address: usize, len: usize) -> Option<&'a [u8]> {
        let last = address.checked_add(len.saturating_sub(1))?;
        let mut granules = address >> GRANULE_BITS..=last >> GRANULE_BITS;
        // SAFETY: every page is readable, so the address is not null, and no one writes there.
        (granules.all(|granule| self.has_granule(granule)))
            .then(|| unsafe { std::slice::from_raw_parts(address as *const u8, len) })
    }
}

impl Object {
    #[inline(always)]
    fn read<T: Copy>(self, offset: usize) -> T {
        debug_assert!(offset + size_of::<T>() <= self.len && offset.is_multiple_of(size_of::<T>()));
        // SAFETY: the offsets of a layout are aligned and within the object, which is readable.
        unsafe { ((self.address + offset) as *const T).read_volatile() }
    }

    #[inline(always)]
    pub fn word(self, offset: usize) -> usize {
        self.read(offset)
    }

    #[inline(always)]
    pub fn int(self, offset: usize) -> i32 {
        self.read(offset)
    }

    #[inline(always)]
    pub fn byte(self, offset: usize) -> u8 {
        self.read(offset)
    }
}

//! Address ranges for the tracer, far from where the kernel puts the program's own mappings.

use std::num::NonZeroUsize;
use std::ops::Range;
use std::ptr::NonNull;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use once_cell::race::OnceNonZeroUsize;

use super::{Errno, Mutex, Result, syscall};
use crate::processor::LARGEST_PAGE;

/// The size of the kernel's pages.
#[inline]
pub fn page() -> usize {
    match LARGEST_PAGE {
        4096 => LARGEST_PAGE,
        _ => tracemalloc_census::page_size() as usize,
    }
}

const READ_WRITE: i32 = libc::PROT_READ | libc::PROT_WRITE;
pub const ANONYMOUS: i32 = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS;

/// A contiguous range whose pages are mapped as they are needed.
///
/// It is not reserved, since that would use up the program's `ulimit -v`. Like the program break,
/// it lies where nothing else goes, and growth fails if something does.
#[derive(Clone)]
pub struct Span {
    pub base: usize,
    pub capacity: usize,
    /// Where we cannot choose addresses, as under Valgrind, the range is reserved after all.
    reserved: bool,
}

impl Span {
    pub fn new(capacity: usize) -> Result<Span> {
        // Above position-independent programs and their heaps, below the lowest mmap base.
        const QUIET_AREA: Range<usize> = 0x6500_0000_0000..0x6e00_0000_0000;
        const LARGEST_RESERVATION: usize = 8 << 30;
        static NEXT: AtomicUsize = AtomicUsize::new(0);
        let start = QUIET_AREA.start + ((super::process::random() as usize % 4096) << 30);
        let _ = NEXT.compare_exchange(0, start, Relaxed, Relaxed);

        let span = Span { base: NEXT.fetch_add(capacity, Relaxed), capacity, reserved: false };
        if QUIET_AREA.contains(&(span.base + capacity))
            && span.map(0, page(), ANONYMOUS, -1).is_ok()
        {
            // SAFETY: nothing knows of the page.
            unsafe { span.unmap(0, page()) };
            return Ok(span);
        }
        let capacities = (0..12).map(|halvings| capacity.min(LARGEST_RESERVATION) >> halvings);
        let reserve = |capacity| {
            // SAFETY: the kernel chooses a free address.
            let base = unsafe {
                syscall!(
                    SYS_mmap,
                    0,
                    capacity,
                    libc::PROT_NONE,
                    ANONYMOUS | libc::MAP_NORESERVE,
                    -1i32,
                    0
                )
            };
            base.ok().map(|base| Span { base, capacity, reserved: true })
        };
        capacities.filter_map(reserve).next().ok_or(Errno(libc::ENOMEM))
    }

    pub fn range(&self) -> Range<usize> {
        self.base..self.base + self.capacity
    }

    /// Maps pages that are not mapped. A file's offsets are the span's.
    pub fn map(&self, offset: usize, len: usize, flags: i32, fd: i32) -> Result<NonNull<u8>> {
        if offset.saturating_add(len) > self.capacity {
            return Err(Errno(libc::ENOMEM));
        }
        let address = self.base + offset;
        let flags = flags | if self.reserved { libc::MAP_FIXED } else { libc::MAP_FIXED_NOREPLACE };
        // SAFETY: it replaces nothing but our own reservation.
        let mapped = unsafe { syscall!(SYS_mmap, address, len, READ_WRITE, flags, fd, offset) }?;
        if mapped != address {
            // SAFETY: a kernel that took the address as a hint has just made this mapping.
            let _ = unsafe { syscall!(SYS_munmap, mapped, len) };
            return Err(Errno(libc::ENOMEM));
        }
        NonNull::new(address as *mut u8).ok_or(Errno(libc::ENOMEM))
    }

    /// # Safety
    ///
    /// The pages must have come from [`Span::map`], and never be used again.
    pub unsafe fn unmap(&self, offset: usize, len: usize) {
        let reserve = ANONYMOUS | libc::MAP_NORESERVE | libc::MAP_FIXED;
        // SAFETY: as the caller promises.
        let _ = unsafe {
            match self.reserved {
                true => {
                    syscall!(SYS_mmap, self.base + offset, len, libc::PROT_NONE, reserve, -1i32, 0)
                }
                false => syscall!(SYS_munmap, self.base + offset, len),
            }
        };
    }
}

/// # Safety
///
/// The program and the tracer must be able to bear what `advice` does to the pages.
pub unsafe fn advise(address: usize, len: usize, advice: i32) -> Result<()> {
    // SAFETY: as the caller promises.
    unsafe { syscall!(SYS_madvise, address, len, advice) }.map(drop)
}

/// All the tracer's private memory is in one span, so that its resident size is cheap to learn.
static PRIVATE: Mutex<Option<Span>> = Mutex::new(None);
static PRIVATE_BASE: OnceNonZeroUsize = OnceNonZeroUsize::new();
static PRIVATE_LEN: AtomicUsize = AtomicUsize::new(0);

/// Zeroed pages for the rest of the process. Signals must be blocked.
pub fn private_pages(len: usize, populate: bool) -> Result<NonNull<u8>> {
    PRIVATE.with(|span| {
        let span = match span {
            Some(span) => span,
            None => span.insert(Span::new(64 << 30)?),
        };
        let _ = NonZeroUsize::new(span.base).map(|base| PRIVATE_BASE.set(base));
        let (offset, len) = (PRIVATE_LEN.load(Relaxed), len.next_multiple_of(page()));
        let pages =
            span.map(offset, len, ANONYMOUS | if populate { libc::MAP_POPULATE } else { 0 }, -1)?;
        // A huge page would make megabytes of sparse buffers resident.
        // SAFETY: the advice changes no contents.
        let _ = unsafe { advise(pages.as_ptr() as usize, len, libc::MADV_NOHUGEPAGE) };
        PRIVATE_LEN.store(offset + len, Release);
        Ok(pages)
    })
}

/// Moves `value` into pages of its own.
pub fn leak<T>(value: T) -> Result<&'static mut T> {
    let mut place = private_pages(size_of::<T>(), false)?.cast::<T>();
    // SAFETY: the pages are large and aligned enough, unshared, and never unmapped.
    unsafe {
        place.write(value);
        Ok(place.as_mut())
    }
}

/// Signals must be blocked.
pub fn private_range() -> Range<usize> {
    PRIVATE.with(|span| span.as_ref().map_or(0..0, Span::range))
}

pub fn private_resident_bytes() -> usize {
    let Some(base) = PRIVATE_BASE.get().map(NonZeroUsize::get) else { return 0 };
    resident_bytes(base..base + PRIVATE_LEN.load(Acquire), &mut [0; 4096])
}

/// How much of some mapped pages is in RAM. Each system call covers a page for each of `flags`.
pub fn resident_bytes(range: Range<usize>, flags: &mut [u8]) -> usize {
    let resident_pages = range.clone().step_by(flags.len() * page()).map(|start| {
        let pages = (range.end - start).div_ceil(page()).min(flags.len());
        // SAFETY: the kernel writes one byte a page, and there is room for them.
        let asked = unsafe { syscall!(SYS_mincore, start, pages * page(), flags.as_mut_ptr()) };
        asked.map_or(0, |_| flags[..pages].iter().filter(|&flag| flag & 1 != 0).count())
    });
    resident_pages.sum::<usize>() * page()
}

/// In a forked child, undoes what a thread of the parent was halfway through.
pub fn recover_after_fork() {
    if PRIVATE.try_with(|_| ()).is_some() {
        return;
    }
    PRIVATE.reset_lock();
    if let Some(span) = PRIVATE.with(|span| span.clone()) {
        let len = PRIVATE_LEN.load(Relaxed);
        // SAFETY: pages past the length have not been handed out.
        unsafe { span.unmap(len, (span.capacity - len).min(1 << 30)) };
    }
}

//! The shared mapping that holds the rings, so that they outlive a killed process.

use std::ptr::NonNull;
use std::sync::atomic::Ordering::Release;

use tracemalloc_trace::control::{self, Control};
use tracemalloc_trace::ring::{FILE_MAGIC, FileHeader, PAGE, Ring};

use super::Descriptor;
use crate::sys::file::Path;
use crate::sys::memory::{self, Span};
use crate::sys::{Errno, Result, file, syscall};

/// Counted in records.
pub const LARGEST_RING: usize = 16_384;

pub struct RingsFile {
    pub descriptor: Descriptor,
    span: Span,
    /// All of it is resident.
    pub len: usize,
    /// The file's layout is the same on every machine, so with large pages a mapping may have room
    /// left.
    used: usize,
}

/// Also removes the file of censuses that `analyze record` keeps beside the rings. If that still
/// runs, it has the file open and loses nothing.
pub(super) fn remove_with_censuses(rings: &Path) {
    file::remove(rings);
    file::remove(Path::of(rings.strip_suffix(b"rings").unwrap_or(rings)).push(b"census"));
}

impl RingsFile {
    /// Sets up the new, empty file that `descriptor` holds.
    pub fn new(
        descriptor: Descriptor,
        span: Span,
        header: FileHeader,
    ) -> Result<(RingsFile, &'static FileHeader)> {
        let mut file = RingsFile { descriptor, span, len: 0, used: 0 };
        let place = file.extend(PAGE)?.cast::<FileHeader>();
        // SAFETY: the page is new, and stays mapped while anything can use this recording.
        let header = unsafe {
            place.write(header);
            place.as_ref()
        };
        file.control().magic.store(control::MAGIC, Release);
        header.magic.store(FILE_MAGIC, Release);
        Ok((file, header))
    }

    pub fn control(&self) -> &'static Control {
        // SAFETY: the first page stays mapped while anything can use this recording.
        unsafe { Control::in_page(self.span.base) }
    }

    fn extend(&mut self, len: usize) -> Result<NonNull<u8>> {
        let (start, end) = (self.used, self.used + len);
        if end > self.len {
            self.map_more(end.next_multiple_of(memory::page()) - self.len)?;
        }
        self.used = end;
        NonNull::new((self.span.base + start) as *mut u8).ok_or(Errno(libc::ENOMEM))
    }

    fn map_more(&mut self, len: usize) -> Result<()> {
        let fd = self.descriptor.get()?;
        file::reserve(fd, self.len as u64, len as u64)?;
        let pages = self.span.map(self.len, len, libc::MAP_SHARED, fd)?;
        // Read-ahead would fill the page cache past the ring. One call is cheaper than a fault a page.
        // SAFETY: neither advice changes any contents, and the bytes written are already zero.
        unsafe {
            let _ = memory::advise(pages.as_ptr() as usize, len, libc::MADV_RANDOM);
            if memory::advise(pages.as_ptr() as usize, len, libc::MADV_POPULATE_WRITE).is_err() {
                (0..len).step_by(PAGE).for_each(|offset| pages.add(offset).write_volatile(0));
            }
        }
        self.len += len;
        Ok(())
    }

    /// An empty ring for a lane that has had `sequence` records.
    pub fn add_ring(&mut self, lane: u32, capacity: usize, sequence: u64) -> Result<&'static Ring> {
        debug_assert!(capacity <= LARGEST_RING);
        let place = self.extend(Ring::file_len(capacity))?.cast::<Ring>();
        // SAFETY: the pages are new, and stay mapped while anything can use this recording.
        unsafe {
            place.write(Ring::new(lane, capacity, sequence));
            Ok(place.as_ref())
        }
    }

    /// The mapping stays usable.
    pub fn remove(&self) {
        remove_with_censuses(&self.descriptor.path);
    }

    /// In a forked child, lets go of the parent's rings and returns a span for its own.
    ///
    /// If the fork interrupted a call that is being recorded, that call will go on to write to its
    /// ring. It then finds private pages there.
    pub fn abandon(&self, call_in_progress: bool) -> Result<Span> {
        self.descriptor.close();
        if call_in_progress {
            let flags = memory::ANONYMOUS | libc::MAP_FIXED | libc::MAP_NORESERVE;
            // SAFETY: it replaces only our own mapping, and zeros in a ring do its producer no harm.
            let _ = unsafe {
                syscall!(
                    SYS_mmap,
                    self.span.base,
                    self.len,
                    libc::PROT_READ | libc::PROT_WRITE,
                    flags,
                    -1i32,
                    0
                )
            };
            return RingsFile::new_span();
        }
        // A thread of the parent may have mapped one more ring than `len` says.
        let len = (self.len + Ring::file_len(tracemalloc_trace::columns::MAX_RECORDS))
            .next_multiple_of(memory::page())
            .min(self.span.capacity);
        // SAFETY: this is the child's only thread, and it never uses the parent's recording again.
        unsafe { self.span.unmap(0, len) };
        Ok(self.span.clone())
    }

    pub fn new_span() -> Result<Span> {
        Span::new(16 << 30)
    }
}

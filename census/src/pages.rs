//! Asks `/proc/PID/pagemap` which pages of a range are in RAM.

use crate::list::Run;
use crate::proc::{Files, read_words};
use crate::{Error, Result, page_size};

/// What is known of some resident pages.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Pages {
    pub is_anonymous: bool,
    /// Only [`scan`] can tell.
    pub is_huge: bool,
    /// No other process has them. Only [`read`] can tell.
    pub is_exclusive: bool,
}

/// The kernel's `struct pm_scan_arg`.
#[derive(Default)]
#[repr(C)]
struct ScanRequest {
    size: u64,
    flags: u64,
    start: u64,
    end: u64,
    walk_end: u64,
    regions: u64,
    regions_len: u64,
    max_pages: u64,
    inverted: u64,
    required: u64,
    any_of: u64,
    returned: u64,
}

pub(crate) type Visit<'a> = dyn FnMut(Run, Pages) -> Result<()> + 'a;

/// Visits the resident pages at the start of `run`, and returns how far it got. It leaves out pages
/// that were only read, which all map the kernel's page of zeroes. It fails before Linux 6.7.
pub(crate) fn scan(files: &Files, run: Run, may_be_file: bool, visit: &mut Visit) -> Result<u64> {
    const PAGEMAP_SCAN: u64 = 0xc060_6610;
    const FILE: u64 = 1 << 2;
    const PRESENT: u64 = 1 << 3;
    const ZERO: u64 = 1 << 5;
    const HUGE: u64 = 1 << 6;
    /// These two bound the time of one call. The width matters because empty page tables take time
    /// to scan.
    const MOST_PAGES: u64 = 16 << 10;
    const WIDEST: u64 = 1 << 30;

    let mut regions = [[0u64; 3]; 256];
    let mut request = ScanRequest {
        size: size_of::<ScanRequest>() as u64,
        start: run.start,
        end: run.end.min(run.start + WIDEST),
        regions: regions.as_mut_ptr() as u64,
        regions_len: regions.len() as u64,
        max_pages: MOST_PAGES,
        inverted: ZERO,
        required: PRESENT | ZERO,
        // Telling a file's pages from others costs the kernel a cache miss for each.
        returned: HUGE | if may_be_file { FILE } else { 0 },
        ..ScanRequest::default()
    };
    let fd = libc::c_long::from(files.pagemap);
    // SAFETY: the kernel writes only to the request, and to as many regions as it is told of.
    let found = unsafe { libc::syscall(libc::SYS_ioctl, fd, PAGEMAP_SCAN, &raw mut request) };
    let found = usize::try_from(found).ok().filter(|_| request.walk_end > run.start);
    for &[start, end, flags] in found.and_then(|it| regions.get(..it)).ok_or(Error::Unreadable)? {
        let (is_anonymous, is_huge) = (flags & FILE == 0, flags & HUGE != 0);
        visit(Run::new(start, end), Pages { is_anonymous, is_huge, is_exclusive: false })?;
    }
    Ok(request.walk_end)
}

/// Like [`scan`], but works on any kernel and is several times slower. A page that was only read
/// shows as anonymous and not exclusive.
pub(crate) fn read(files: &Files, run: Run, visit: &mut Visit) -> Result<u64> {
    let mut entries = [0u64; 512];
    let len = (run.len() / page_size()).min(entries.len() as u64);
    let entries = &mut entries[..len as usize];
    read_words(files.pagemap, entries, run.start / page_size() * 8)?;
    let describe = |entry: u64| {
        let (is_anonymous, is_exclusive) = (entry >> 61 & 1 == 0, entry >> 56 & 1 == 1);
        (entry >> 63 == 1).then_some(Pages { is_anonymous, is_huge: false, is_exclusive })
    };
    let mut start = run.start;
    for alike in entries.chunk_by(|&one, &next| describe(one) == describe(next)) {
        let end = start + alike.len() as u64 * page_size();
        describe(alike[0]).map_or(Ok(()), |pages| visit(Run::new(start, end), pages))?;
        start = end;
    }
    Ok(start)
}

/// Fails if the process has ended, or has run another program since the file was opened.
pub(crate) fn is_present(files: &Files, page: u64) -> Result<bool> {
    let mut is_present = false;
    read(files, Run::new(page, page + page_size()), &mut |_, _| {
        is_present = true;
        Ok(())
    })?;
    Ok(is_present)
}

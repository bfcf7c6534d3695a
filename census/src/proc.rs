//! The files in `/proc/PID`.

use std::os::fd::RawFd;

use crate::{Error, Result};

/// Open descriptors of the files that [`Files::NAMES`] lists.
#[derive(Debug, Clone, Copy)]
pub struct Files {
    pub(crate) status: RawFd,
    pub(crate) maps: RawFd,
    pub(crate) pagemap: RawFd,
    pub(crate) memory: RawFd,
    pub(crate) rollup: RawFd,
}

impl Files {
    pub const NAMES: [&str; 5] = ["status", "maps", "pagemap", "mem", "smaps_rollup"];

    /// In the order of the names. The last two may be -1, and the census then says less.
    pub fn new([status, maps, pagemap, memory, rollup]: [RawFd; 5]) -> Files {
        Files { status, maps, pagemap, memory, rollup }
    }
}

/// Makes the system call directly, because libc's `pread` is a cancellation point.
pub(crate) fn read_at(fd: RawFd, buffer: &mut [u8], offset: u64) -> Result<usize> {
    let (start, len) = (buffer.as_mut_ptr(), buffer.len());
    // SAFETY: the length is the buffer's.
    let read = unsafe { libc::syscall(libc::SYS_pread64, fd as libc::c_long, start, len, offset) };
    read.try_into().map_err(|_| Error::Unreadable)
}

/// Fills all of `words`, or fails.
pub(crate) fn read_words(fd: RawFd, mut words: &mut [u64], offset: u64) -> Result<()> {
    let len = size_of_val(words);
    let read = read_at(fd, crate::list::take_bytes(&mut words, len), offset)?;
    if read == len { Ok(()) } else { Err(Error::Unreadable) }
}

/// The number on a line such as `VmRSS:  12 kB`.
fn number(text: &[u8], label: &str) -> Option<u64> {
    let mut lines = text.split(|&byte| byte == b'\n');
    let value = lines.find_map(|line| line.strip_prefix(label.as_bytes()))?;
    std::str::from_utf8(value).ok()?.split_ascii_whitespace().next()?.parse().ok()
}

/// From `/proc/PID/status`. Sizes are in bytes, and include the tracer's memory.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Status {
    pub anonymous: u64,
    pub file: u64,
    pub shared: u64,
    pub swapped: u64,
    pub threads: u64,
    /// Grows when the process installs a seccomp filter.
    pub filters: u64,
}

impl Status {
    /// Fails for a process that has ended.
    pub fn read(fd: RawFd) -> Result<Status> {
        let mut text = [0; 4096];
        let len = read_at(fd, &mut text, 0)?;
        Status::parse(&text[..len]).ok_or(Error::Unreadable)
    }

    pub fn parse(text: &[u8]) -> Option<Status> {
        let bytes = |label| number(text, label).map(|kib| kib * 1024);
        let count = |label| number(text, label).unwrap_or(0);
        Some(Status {
            anonymous: bytes("RssAnon:")?,
            file: bytes("RssFile:")?,
            shared: bytes("RssShmem:")?,
            swapped: bytes("VmSwap:").unwrap_or(0),
            threads: count("Threads:"),
            filters: count("Seccomp:") + count("Seccomp_filters:"),
        })
    }

    pub fn resident(&self) -> u64 {
        self.anonymous + self.file + self.shared
    }

    /// Whether anonymous or shared memory differs from `earlier` by 1 MiB and one part in `parts`.
    pub fn has_moved(&self, earlier: &Status, parts: u64) -> bool {
        let moved =
            self.anonymous.abs_diff(earlier.anonymous) + self.shared.abs_diff(earlier.shared);
        moved >= ((earlier.anonymous + earlier.shared) / parts).max(1 << 20)
    }
}

/// The process's PSS. The kernel walks every page for it, in one call.
pub(crate) fn proportional_bytes(files: &Files) -> Option<u64> {
    let mut text = [0; 512];
    let len = read_at(files.rollup, &mut text, 0).ok()?;
    Some(number(&text[..len], "Pss:")? * 1024)
}

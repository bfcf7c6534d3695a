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
    /// The most that has ever been resident.
    pub peak: u64,
    pub threads: u64,
    /// Grows when the process installs a seccomp filter.
    pub filters: u64,
}

impl Status {
    /// Fails for a process that has ended.
    pub fn read(fd: RawFd) -> Result<Status> {
        // The list of the user's groups comes before these fields, and can fill many windows.
        let (mut text, mut offset, mut fields) = ([0; WINDOW], 0, Fields::default());
        loop {
            let len = read_at(fd, &mut text, offset)?;
            let whole_lines = text[..len].iter().rposition(|&byte| byte == b'\n').unwrap_or(0);
            fields.add(&text[..whole_lines]);
            if len < WINDOW {
                return fields.status().ok_or(Error::Unreadable);
            }
            // Windows overlap, so that every short line lies whole in one of them.
            offset += WINDOW as u64 / 2;
        }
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

/// How much of a status file is read at once.
const WINDOW: usize = 4096;

/// The numbers of a status file that have been found so far, in the order of [`Fields::LABELS`].
#[derive(Default)]
struct Fields([Option<u64>; 8]);

impl Fields {
    const LABELS: [&str; 8] = [
        "RssAnon:",
        "RssFile:",
        "RssShmem:",
        "VmSwap:",
        "VmHWM:",
        "Threads:",
        "Seccomp:",
        "Seccomp_filters:",
    ];

    fn add(&mut self, text: &[u8]) {
        for (field, label) in self.0.iter_mut().zip(Fields::LABELS) {
            *field = field.or_else(|| number(text, label));
        }
    }

    fn status(self) -> Option<Status> {
        let [anonymous, file, shared, swapped, peak, threads, mode, filters] = self.0;
        Some(Status {
            anonymous: anonymous? * 1024,
            file: file? * 1024,
            shared: shared? * 1024,
            swapped: swapped.unwrap_or(0) * 1024,
            peak: peak.unwrap_or(0) * 1024,
            threads: threads.unwrap_or(0),
            filters: mode.unwrap_or(0) + filters.unwrap_or(0),
        })
    }
}

/// The process's PSS. The kernel walks every page for it, in one call.
pub(crate) fn proportional_bytes(files: &Files) -> Option<u64> {
    let mut text = [0; 512];
    let len = read_at(files.rollup, &mut text, 0).ok()?;
    Some(number(&text[..len], "Pss:")? * 1024)
}

#[cfg(test)]
mod tests {
    use std::fs::File;
    use std::os::fd::{AsRawFd, FromRawFd};
    use std::os::unix::fs::FileExt;

    use super::*;

    #[test]
    fn the_fields_are_found_after_any_number_of_groups() {
        let fields = "RssAnon:\t 500 kB\nRssFile:\t 20 kB\nRssShmem:\t 100 kB\nVmSwap:\t 12 kB\n\
                      VmHWM:\t 700 kB\nThreads:\t34\nSeccomp:\t2\nSeccomp_filters:\t10\n";
        let [anonymous, file, shared, swapped, peak] = [500, 20, 100, 12, 700].map(|kib| kib << 10);
        let expected = Status { anonymous, file, shared, swapped, peak, threads: 34, filters: 12 };
        // SAFETY: the name is a C string, and the new descriptor has no other owner.
        let status = unsafe { File::from_raw_fd(libc::memfd_create(c"status".as_ptr(), 0)) };
        for length in (WINDOW - 150..WINDOW).chain([20 * WINDOW]) {
            let text = format!("Groups:\t{}\n{fields}", "7".repeat(length));
            status.write_all_at(text.as_bytes(), 0).unwrap();
            assert_eq!(Status::read(status.as_raw_fd()), Ok(expected), "{length} bytes of groups");
        }
        status.set_len(10 * WINDOW as u64).unwrap();
        assert_eq!(Status::read(status.as_raw_fd()), Err(Error::Unreadable));
    }
}

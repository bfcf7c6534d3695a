//! Takes the trace out of the process.
//!
//! The tracer writes to files in memory, so the process needs no directory that it can write to.

use std::fs::File;
use std::io::{self, Seek, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use tempfile::TempDir;
use tracemalloc_trace::block::FILE_HEADER_LEN;
use tracemalloc_trace::ring::{FILE_MAGIC, PAGE, RING_MAGIC, Ring};

use super::MEMORY_FILE;
use crate::input::native::read_block;
use crate::record::files::{punch_hole, word_at};
use crate::snapshot::image::Live;

/// Far more than the rings of any process. It keeps a hostile one from filling the disk.
const LARGEST_RINGS: u64 = 16 << 30;

/// Opens a descriptor of the process, unless it has put any other kind of file in that place.
pub(super) fn open_memory_file(live: &Live, number: u32) -> Result<File> {
    let path = live.path(&format!("fd/{number}"));
    let handle = File::options().read(true).custom_flags(libc::O_PATH).open(path)?;
    let path = format!("/proc/self/fd/{}", handle.as_raw_fd());
    let (name, about) = (std::fs::read_link(&path)?, handle.metadata()?);
    let is_ours = name.to_string_lossy().starts_with(&format!("/{MEMORY_FILE}"));
    ensure!(is_ours && about.is_file() && about.nlink() == 0, "it has replaced the tracer's file");
    Ok(File::options().read(true).write(true).open(path)?)
}

pub(super) struct Spool {
    /// We hold a lock on this file. The tracer stops recording when it finds the lock gone.
    pub trace: File,
    rings: File,
    copy: File,
    copied: u64,
    directory: TempDir,
}

impl Spool {
    pub fn new(live: &Live, [trace, rings]: [u32; 2], directory: TempDir) -> Result<Spool> {
        let (trace, rings) = (open_memory_file(live, trace)?, open_memory_file(live, rings)?);
        // SAFETY: flock touches no memory.
        let locked = unsafe { libc::flock(trace.as_raw_fd(), libc::LOCK_EX | libc::LOCK_NB) };
        ensure!(locked == 0, "cannot lock the tracer's file: {}", io::Error::last_os_error());
        let copy = File::create_new(directory.path().join("trace"))?;
        Ok(Spool { trace, rings, copy, copied: 0, directory })
    }

    pub fn path(&self) -> PathBuf {
        self.directory.path().join("trace")
    }

    /// The recording's time 0, in nanoseconds of `CLOCK_MONOTONIC`.
    pub fn began(&self) -> Option<u64> {
        let first = read_block(&self.trace, FILE_HEADER_LEN as u64, &mut Vec::new());
        first.ok().map(|header| header.written.nanos)
    }

    /// False once the tracer has ended the trace, as at exit or at the size limit.
    pub fn is_recording(&self) -> bool {
        word_at(&self.rings, 0) == Some(FILE_MAGIC)
    }

    /// Copies the new part of the trace to disk, and frees its memory in the process's file.
    pub fn pump(&mut self) -> Result<()> {
        const MOST_AT_ONCE: u64 = 256 << 20;
        let (from, mut buffer) = (self.copied, vec![0; 256 << 10]);
        while self.copied < from + MOST_AT_ONCE
            && let len @ 1.. = self.trace.read_at(&mut buffer, self.copied)?
        {
            self.copy.write_all(&buffer[..len]).context("cannot keep the recording")?;
            self.copied += len as u64;
        }
        // The first note stays, for censuses to read.
        let start = (from / PAGE as u64 * PAGE as u64).max(16 << 10);
        _ = punch_hole(&self.trace, start..self.copied / PAGE as u64 * PAGE as u64);
        Ok(())
    }

    /// Copies the rings and the end of the trace. The process must be stopped, or gone.
    pub fn take_the_rest(&mut self) -> Result<()> {
        let mut copy = File::create(self.path().with_file_name("rings"))?;
        // A first attempt that failed may have moved the offset.
        self.rings.rewind()?;
        io::copy(&mut io::Read::take(&self.rings, LARGEST_RINGS), &mut copy)?;
        self.pump()
    }

    /// Frees the rings' memory, except each ring's first page. A call that is still under way needs
    /// that page, but does no harm if the rest reads as zeros.
    pub fn empty_rings(&self) {
        let mut at = PAGE as u64;
        while at < LARGEST_RINGS
            && word_at(&self.rings, at) == Some(RING_MAGIC)
            && let Some(capacity @ ..0x10_0000) = word_at(&self.rings, at + 16)
        {
            let end = at + Ring::file_len(capacity as usize) as u64;
            _ = punch_hole(&self.rings, at + PAGE as u64..end);
            at = end;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_second_attempt_copies_the_rings_from_their_start() {
        let [trace, rings, copy] = [(); 3].map(|()| tempfile::tempfile().unwrap());
        rings.write_all_at(b"latest events", 0).unwrap();
        let mut spool = Spool { trace, rings, copy, copied: 0, directory: TempDir::new().unwrap() };
        (0..2).for_each(|_| spool.take_the_rest().unwrap());
        assert_eq!(std::fs::read(spool.path().with_file_name("rings")).unwrap(), b"latest events");
    }
}

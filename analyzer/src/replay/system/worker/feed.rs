//! Reads the script, a batch at a time.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::fd::FromRawFd;

use super::map;
use crate::replay::script::{BATCH, Call, read_calls};

pub struct Feed {
    script: File,
    /// The script's calls that are still to be read.
    unread: Range<u64>,
    buffer: &'static mut [Call],
    unplayed: Range<usize>,
}

impl Feed {
    pub fn new(calls: u64) -> io::Result<Feed> {
        // SAFETY: zeroes make a valid call, and the parent has made standard input the script,
        // which nothing else here uses.
        let (buffer, script) = unsafe { (map(BATCH, None)?, File::from_raw_fd(0)) };
        Ok(Feed { script, unread: 0..calls, buffer, unplayed: 0..0 })
    }

    /// What is left of the batch.
    #[inline(always)]
    pub fn upcoming(&self) -> &[Call] {
        &self.buffer[self.unplayed.clone()]
    }

    #[inline(always)]
    pub fn advance(&mut self) {
        self.unplayed.start += 1;
    }

    /// Returns false at the script's end.
    pub fn refill(&mut self) -> io::Result<bool> {
        let count = (self.unread.end - self.unread.start).min(BATCH as u64) as usize;
        // SAFETY: the parent passed a script's file.
        unsafe { read_calls(&self.script, self.unread.start, &mut self.buffer[..count])? };
        self.unread.start += count as u64;
        self.unplayed = 0..count;
        Ok(count > 0)
    }
}

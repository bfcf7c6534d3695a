//! One trace that is kept small.
//!
//! Folding writes the old events' summary to a *head* file beside the trace, and then frees those
//! events' disk space. The trace stays readable if we are killed at any step: a head is written in
//! full before it is renamed into place, and only then are the events freed.

use std::fs::File;
use std::io::{BufWriter, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, fchown};
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};

use super::summary::summarise;
use crate::heap_state::PAGE;
use crate::input::Process;
use crate::input::native::{
    self, DRAFT_EXTENSION, Fold, Joined, Keep, Remains, Traced, end_of_first_block,
};
use crate::record::files::{open_regular, punch_hole};
use crate::record::steering::Steering;

/// The most times that a fold is put off because a thread seems to be in the middle of a call.
const MOST_DELAYS: u32 = 3;
/// After a process ends, the time that the watch gets to move its censuses into the trace.
const GRACE: Duration = Duration::from_secs(2);

pub(super) struct Kept {
    pub process: Process,
    file: File,
    head: PathBuf,
    traced: Traced,
    steering: Option<Steering>,
    /// The offset in `file` of the first block that is not folded; 0 until there is a head.
    rest_start: u64,
    delays: u32,
    gone_since: Option<Instant>,
}

impl Kept {
    /// `None` if another process is folding this trace, or if its head has already been joined to
    /// it.
    pub fn open(path: &Path, process: Process) -> Result<Option<Kept>> {
        let file = open_regular(path, true)?;
        let (Some(traced), true) = (Traced::of(&file), claim(&file)) else { return Ok(None) };
        let head = native::head_path(path, &process).context("it names no rings file")?;
        if native::is_joined(&file) {
            let _ = std::fs::remove_file(&head);
            return Ok(None);
        }
        let rest_start = Joined::open(file.try_clone()?, path)?.rest_start();
        let steering = Steering::of(path).ok();
        steering.iter().for_each(|steering| steering.control().is_kept.store(1, SeqCst));
        let (delays, gone_since) = (0, None);
        let kept = Kept { process, file, head, traced, steering, rest_start, delays, gone_since };
        // An earlier keeper may have been killed before it cleaned up.
        let _ = std::fs::remove_file(kept.draft());
        kept.release_start()?;
        Ok(Some(kept))
    }

    /// The trace's current path, which an exec changes. `None` once the file has been removed.
    pub fn path(&self) -> Option<PathBuf> {
        let path = std::fs::read_link(format!("/proc/self/fd/{}", self.file.as_raw_fd())).ok()?;
        self.file.metadata().is_ok_and(|about| about.nlink() > 0).then_some(path)
    }

    fn draft(&self) -> PathBuf {
        self.head.with_extension(DRAFT_EXTENSION)
    }

    pub fn unfolded_bytes(&self) -> u64 {
        self.file.metadata().map_or(0, |about| about.len().saturating_sub(self.rest_start))
    }

    /// Whether the traced process has ended, so that the trace will not grow.
    pub fn is_gone(&self) -> bool {
        match self.steering.as_ref().filter(|steering| steering.is_in_use()) {
            Some(steering) => steering.is_surely_dead(&self.traced),
            None => !self.traced.is_alive(),
        }
    }

    pub fn is_recording(&self) -> bool {
        self.steering.as_ref().is_some_and(Steering::is_in_use) && !self.is_gone()
    }

    pub fn is_long_gone(&mut self) -> bool {
        self.gone_since = self.gone_since.or_else(|| self.is_gone().then(Instant::now));
        self.gone_since.is_some_and(|since| since.elapsed() >= GRACE)
    }

    /// Copies the blocks that a forked child inherited into its own head, before its parent's trace
    /// is folded past the fork.
    pub fn secure_inheritance(&mut self) -> Result<()> {
        let needs_it = self.rest_start == 0 && self.process.forked_from.is_some();
        let Some(path) = self.path().filter(|_| needs_it && self.is_recording()) else {
            return Ok(());
        };
        let write = |out: &mut dyn Write| Fold::write_inheritance(&self.file, &path, out);
        self.rest_start = self.replace(&self.head, write)?;
        Ok(())
    }

    /// Folds all but the latest `size` bytes.
    pub fn fold(&mut self, size: u64) -> Result<()> {
        let Some(path) = self.path() else { return Ok(()) };
        let keep = Keep { bytes: size, last_census: self.is_gone() };
        let Some(fold) = Fold::leaving(keep, &self.file, &path)? else { return Ok(()) };
        let summaries = fold.for_each_pool(|trace| summarise(trace, fold.until_ns))?;
        let (_, (past, _)) = &summaries[0];
        // A block's address was reused, but its free is missing. The freeing thread may not have
        // recorded it yet, so try again later.
        let known = fold.trace.meta.past().map_or(0, |past| past.missing_frees);
        if past.missing_frees > known && self.delays < MOST_DELAYS {
            self.delays += 1;
            return Ok(());
        }
        let remains = summaries.iter().map(|(pool, (past, survivors))| Remains {
            pool: *pool,
            past: Some(past.clone()),
            survivors: Box::new(survivors.events()),
        });
        self.replace(&self.head, |out| fold.write(remains, out))?;
        (self.rest_start, self.delays) = (fold.rest_start(), 0);
        self.release_start()
    }

    /// Gives back the disk space of the blocks that the head stands for.
    fn release_start(&self) -> Result<()> {
        // The first block stays, since it says which head is the trace's.
        let start = end_of_first_block(&self.file)?.next_multiple_of(PAGE);
        let len = (self.rest_start / PAGE * PAGE).saturating_sub(start);
        punch_hole(&self.file, start..start + len)
            .context("its file system cannot free the start of a file")?;
        self.steering.iter().for_each(|it| it.control().folded_bytes.store(len, SeqCst));
        Ok(())
    }

    /// Joins the head and the trace into one ordinary file. Call it only once the process [is
    /// gone](Kept::is_gone), or the trace has been removed.
    pub fn finish(&mut self, size: u64) -> Result<()> {
        if self.unfolded_bytes() > if self.rest_start == 0 { size / 2 * 3 } else { size } {
            self.delays = MOST_DELAYS;
            self.fold(size)?;
        }
        if let Some(path) = self.path().filter(|_| self.rest_start > 0) {
            self.replace(&path, |out| native::join(&self.file, &path, out))?;
            native::remove_pending(&path, &self.process);
        }
        let _ = std::fs::remove_file(&self.head);
        Ok(())
    }

    fn replace<T>(
        &self,
        path: &Path,
        write: impl FnOnce(&mut dyn Write) -> Result<T>,
    ) -> Result<T> {
        let (draft, trace) = (self.draft(), self.file.metadata()?);
        let attempt = || {
            let file = File::options().write(true).create_new(true).mode(0o600).open(&draft)?;
            // Only root may, and only for root does it matter.
            let _ = fchown(&file, Some(trace.uid()), Some(trace.gid()));
            file.set_permissions(trace.permissions())?;
            let mut out = BufWriter::with_capacity(1 << 16, file);
            let result = write(&mut out)?;
            out.into_inner()?.sync_data()?;
            std::fs::rename(&draft, path)?;
            Ok(result)
        };
        attempt().inspect_err(|_| _ = std::fs::remove_file(&draft))
    }
}

/// Takes the lock that makes us the trace's only keeper. An OFD lock does not conflict with the
/// tracer's `flock`, and ends when the file is closed.
fn claim(file: &File) -> bool {
    // SAFETY: all zeros is a valid request for the whole file, and it outlives the call.
    unsafe {
        let lock = libc::flock { l_type: libc::F_WRLCK as _, ..std::mem::zeroed() };
        libc::fcntl(file.as_raw_fd(), libc::F_OFD_SETLK, &lock) == 0
    }
}

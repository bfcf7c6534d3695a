//! Controls a running recording through the first page of its rings file.

use std::ffi::OsStr;
use std::fs::File;
use std::mem::offset_of;
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use memmap2::{MmapOptions, MmapRaw};
use tracemalloc_trace::control::{self, Control, MAX_NAME};
use tracemalloc_trace::ring::{FILE_MAGIC, FileHeader, PAGE};

use super::files::{open_regular, trace_named_by, word_at};
use crate::input::native::{Traced, monotonic_nanos, peek};

pub(crate) struct Steering {
    rings: File,
    page: MmapRaw,
}

/// The trace that process `pid` writes. For `analyze record`, it is that of its program.
pub(crate) fn trace_of_process(pid: u32) -> Result<PathBuf> {
    let proc = PathBuf::from(format!("/proc/{pid}"));
    ensure!(proc.exists(), "there is no such process");
    let maps = std::fs::read(proc.join("maps"))
        .context("cannot see its files; run this as its user, or name its trace")?;
    let path = |line: &[u8]| Some(line[line.iter().position(|&byte| byte == b'/')?..].to_vec());
    let paths = maps.split(|&byte| byte == b'\n').filter_map(path);
    // The process may have another root directory, as in a container.
    let places = paths.filter(|path| path.ends_with(b".rings")).flat_map(|path| {
        [OsStr::from_bytes(&path).into(), proc.join("root").join(OsStr::from_bytes(&path[1..]))]
    });
    if let Some(trace) = { places }.find_map(|rings: PathBuf| trace_beside(&rings)) {
        return Ok(trace);
    }
    let text = |name: &str| std::fs::read_to_string(proc.join(name)).unwrap_or_default();
    match text(&format!("task/{pid}/children")).trim().parse() {
        Ok(child) if text("comm") == "analyze\n" => trace_of_process(child),
        _ => bail!("it is not being recorded into a file; start it with `analyze record`"),
    }
}

fn trace_beside(rings: &Path) -> Option<PathBuf> {
    let file = rings.is_file().then(|| File::open(rings).ok())??;
    let trace = trace_named_by(&file, rings)?;
    let id = word_at(&file, offset_of!(FileHeader, trace_id) as u64)?;
    (peek(&trace).ok()?.id == id).then_some(trace)
}

impl Steering {
    /// Fails unless the trace has a rings file that is in use, or was when its process died.
    pub(super) fn of(trace: &Path) -> Result<Steering> {
        const OVER: &str = "its recording has ended";
        let process = peek(trace)?;
        let path = trace.with_file_name(Path::new(&process.rings).file_name().context(OVER)?);
        ensure!(path.exists(), OVER);
        let rings = open_regular(&path, true)?;
        ensure!(rings.metadata()?.len() >= PAGE as u64, OVER);
        let steering = Steering { page: MmapOptions::new().len(PAGE).map_raw(&rings)?, rings };
        let is_ours = steering.word(offset_of!(FileHeader, trace_id)) == process.id;
        ensure!(is_ours && steering.is_in_use(), OVER);
        ensure!(
            steering.control().magic.load(SeqCst) == control::MAGIC,
            "its tracer is too old to be controlled; restart the program with this version of analyze"
        );
        Ok(steering)
    }

    pub fn of_running(trace: &Path) -> Result<Steering> {
        let steering = Steering::of(trace)?;
        let is_dead =
            Traced::of(&File::open(trace)?).is_some_and(|it| steering.is_surely_dead(&it));
        ensure!(!is_dead, "its process has ended");
        Ok(steering)
    }

    fn word(&self, offset: usize) -> u64 {
        word_at(&self.rings, offset as u64).unwrap_or(0)
    }

    pub(super) fn control(&self) -> &Control {
        // SAFETY: the page is mapped as long as `self` lives.
        unsafe { Control::in_page(self.page.as_mut_ptr() as usize) }
    }

    pub(super) fn is_in_use(&self) -> bool {
        self.word(offset_of!(FileHeader, magic)) == FILE_MAGIC
            && self.rings.metadata().is_ok_and(|about| about.nlink() > 0)
    }

    /// False also for a process in another namespace, whose id means nothing here.
    pub(super) fn is_surely_dead(&self, traced: &Traced) -> bool {
        let namespace = Path::new("/proc/self/ns/pid").metadata().map_or(0, |it| it.ino() << 32);
        let start = self.word(offset_of!(FileHeader, process_start));
        start == traced.start() ^ namespace && !traced.is_alive()
    }

    pub fn mark(&self, name: &str) -> Result<()> {
        ensure!(name.len() <= MAX_NAME, "a marker's name can have at most {MAX_NAME} bytes");
        // SAFETY: flock touches no memory, and closing the file ends the lock.
        unsafe { libc::flock(self.rings.as_raw_fd(), libc::LOCK_EX) };
        ensure!(
            self.control().add_marker(monotonic_nanos(), name.as_bytes()),
            "there is no room for another marker until the program next allocates or frees"
        );
        Ok(())
    }

    /// After a pause, waits until every thread will see the request at its next call.
    pub fn set_paused(&self, paused: bool) {
        /// The tracer's threads check for requests at least this often.
        const LONGEST_DELAY: Duration = Duration::from_millis(20);
        self.control().request.store(if paused { control::PAUSE } else { control::RESUME }, SeqCst);
        if paused {
            std::thread::sleep(LONGEST_DELAY);
        }
    }
}

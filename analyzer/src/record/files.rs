//! Access to the files that a running tracer writes.

use std::ffi::OsStr;
use std::fs::File;
use std::io;
use std::mem::offset_of;
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Result, anyhow, ensure};
use tracemalloc_trace::ring::{FileHeader, PAGE};

/// Opens only a regular file, because anyone may have put a link or a pipe in a shared directory.
pub(super) fn open_regular(path: &Path, write: bool) -> Result<File> {
    let flags = libc::O_NOFOLLOW | libc::O_NONBLOCK;
    let file = File::options().read(true).write(write).custom_flags(flags).open(path);
    let file = file.map_err(|error| match error.kind() {
        io::ErrorKind::PermissionDenied => {
            anyhow!("only the owner of {} can do that", path.display())
        }
        _ => anyhow::Error::from(error).context(format!("cannot open {}", path.display())),
    })?;
    ensure!(file.metadata()?.is_file(), "{} is not a regular file", path.display());
    Ok(file)
}

pub(crate) fn word_at(file: &File, offset: u64) -> Option<u64> {
    let mut bytes = [0; 8];
    file.read_exact_at(&mut bytes, offset).ok().map(|()| u64::from_ne_bytes(bytes))
}

/// The trace that a rings file names. It is looked for beside `rings_path`, since the traced
/// process may see another file system.
pub(super) fn trace_named_by(rings: &File, rings_path: &Path) -> Option<PathBuf> {
    let mut header = [0; PAGE];
    rings.read_exact_at(&mut header, 0).ok()?;
    let path = header[offset_of!(FileHeader, trace_path)..].split(|&byte| byte == 0).next()?;
    Some(rings_path.with_file_name(Path::new(OsStr::from_bytes(path)).file_name()?))
}

/// Frees the space of `range`, which then reads as zeros. The file keeps its length.
pub(crate) fn punch_hole(file: &File, range: Range<u64>) -> io::Result<()> {
    if range.is_empty() {
        return Ok(());
    }
    let mode = libc::FALLOC_FL_PUNCH_HOLE | libc::FALLOC_FL_KEEP_SIZE;
    let (start, len) = (range.start as i64, (range.end - range.start) as i64);
    // SAFETY: fallocate touches no memory of ours.
    match unsafe { libc::fallocate(file.as_raw_fd(), mode, start, len) } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}

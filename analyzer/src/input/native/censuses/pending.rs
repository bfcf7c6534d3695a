//! The censuses that another process takes while the tracer still writes the trace.
//!
//! They wait in a file of blocks beside it, and move into the trace once the traced process is gone.
//! So the program never waits for an observer, and an observer that is killed damages nothing.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use tracemalloc_trace::block::{FILE_HEADER_LEN, HEADER_LEN, Header, KIND_CENSUS};
use tracemalloc_trace::census::FROM_OUTSIDE;

use super::{Found, Payload};
use crate::input::Process;
use crate::input::native::{Joined, read_block};

/// `nanos` is on the clock of the trace's blocks.
pub(crate) fn outside_header(trace_id: u64, nanos: u64) -> Header {
    Header {
        kind: KIND_CENSUS,
        lane: FROM_OUTSIDE,
        sequence: trace_id,
        first_time: nanos,
        ..Header::default()
    }
}

fn path_beside(rings: &Path) -> PathBuf {
    rings.with_extension("census")
}

/// The censuses that wait beside the trace at `path`, up to one that is still being written.
pub(in crate::input::native) fn read(path: &Path, process: &Process) -> Option<Vec<Found>> {
    let rings = path.canonicalize().ok()?.with_file_name(Path::new(&process.rings).file_name()?);
    let path = Some(path_beside(&rings)).filter(|path| path.is_file())?;
    let file = Arc::new(File::open(path).ok()?);
    let (mut found, mut offset) = (Vec::new(), 0);
    let (mut payload, mut last_payload) = (Vec::new(), Vec::new());
    while let Ok(header) = read_block(&*file, offset, &mut payload)
        && (header.kind, header.sequence) == (KIND_CENSUS, process.id)
        && let Ok(census) =
            Found::new(header, &payload, Payload::InFile(Some(file.clone()), offset))
    {
        found.push(census);
        offset += (HEADER_LEN + payload.len()) as u64;
        std::mem::swap(&mut payload, &mut last_payload);
    }
    // A newer census may take the last one's place.
    found.last_mut()?.payload = Payload::InMemory(last_payload);
    Some(found)
}

/// Call it once the censuses are in the trace at `path`. The file's name may by now belong to a
/// later program of the same process.
pub(crate) fn remove_pending(path: &Path, process: &Process) {
    if let Some(rings) = read(path, process).and(Path::new(&process.rings).file_name()) {
        let _ = std::fs::remove_file(path_beside(&path.with_file_name(rings)));
    }
}

/// Writes the file. Each census replaces the last, unless that one was kept.
pub(crate) struct Pending {
    file: File,
    path: PathBuf,
    kept_len: u64,
    len: u64,
}

impl Pending {
    /// Replaces the file of an earlier program of the same process.
    pub fn beside(rings: &Path) -> io::Result<Pending> {
        let path = path_beside(rings);
        let _ = std::fs::remove_file(&path);
        let file =
            File::options().read(true).write(true).create_new(true).mode(0o600).open(&path)?;
        Ok(Pending { file, path, kept_len: 0, len: 0 })
    }

    pub fn kept_len(&self) -> u64 {
        self.kept_len
    }

    pub fn keep_last(&mut self) {
        self.kept_len = self.len;
    }

    pub fn write(&mut self, header: Header, payload: &[u8]) -> io::Result<()> {
        let block = [&header.seal(payload), payload].concat();
        self.len = self.kept_len;
        self.file.write_all_at(&block, self.kept_len)?;
        self.len += block.len() as u64;
        self.file.set_len(self.len)
    }

    /// Appends the censuses to `trace`, which no tracer may still be writing. They are dropped if
    /// the trace would exceed `max_len`, and stay where they are on an error.
    pub fn move_into(mut self, mut trace: &File, max_len: u64) -> io::Result<()> {
        // Reading a folded trace needs its path. An exec may have renamed the file, and this link
        // follows it.
        let link = PathBuf::from(format!("/proc/self/fd/{}", trace.as_raw_fd()));
        let joined = Joined::open(trace.try_clone()?, &link);
        let start = joined.map_err(io::Error::other)?.rest_start();
        let end = end_of_whole_blocks(trace, start)?;
        if end - start + self.len <= max_len {
            // Cut off a block that a kill left half written. Its records are still in the rings.
            trace.set_len(end)?;
            trace.seek(SeekFrom::Start(end))?;
            self.file.rewind()?;
            io::copy(&mut (&self.file).take(self.len), &mut trace).or_else(|error| {
                trace.set_len(end)?;
                Err(error)
            })?;
        }
        let ours = self.file.metadata()?.ino();
        match self.path.symlink_metadata().is_ok_and(|named| named.ino() == ours) {
            true => std::fs::remove_file(&self.path),
            false => Ok(()),
        }
    }
}

fn end_of_whole_blocks(trace: &File, start: u64) -> io::Result<u64> {
    let (mut end, len, mut header) =
        (start.max(FILE_HEADER_LEN as u64), trace.metadata()?.len(), [0; HEADER_LEN]);
    while end + HEADER_LEN as u64 <= len {
        trace.read_exact_at(&mut header, end)?;
        let payload_len = Header::parse(&header).map_err(io::Error::other)?.payload_len;
        match end + HEADER_LEN as u64 + u64::from(payload_len) {
            next if next <= len => end = next,
            _ => break,
        }
    }
    Ok(end)
}

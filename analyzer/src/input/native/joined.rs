//! A trace that is being folded lies in two files, and this reads them as one.
//!
//! The *head* stands for the trace's start. The tracer's own file has a hole there, and then the
//! rest. A new head is always in place before the hole grows.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, bail};
use tracemalloc_trace::block::{self, FILE_HEADER_LEN, HEADER_LEN, Header, VERSION};
use tracemalloc_trace::note::Note;

use super::index::{read_block, read_process};
use crate::input::Process;

/// How the name of a head ends, and that of a file that is being written.
pub(crate) const HEAD_EXTENSION: &str = "folded";
pub(crate) const DRAFT_EXTENSION: &str = "folding";

/// The name includes the trace's id, since all programs of one process share the name of the rings
/// file.
pub(crate) fn head_path(trace: &Path, process: &Process) -> Option<PathBuf> {
    let rings = trace.canonicalize().ok()?.with_file_name(Path::new(&process.rings).file_name()?);
    Some(rings.with_extension(format!("{:08x}.{HEAD_EXTENSION}", process.id as u32)))
}

#[derive(Clone)]
pub(crate) struct Joined {
    head: Option<(Arc<File>, u64)>,
    rest: Arc<File>,
    rest_start: u64,
}

impl From<File> for Joined {
    fn from(file: File) -> Joined {
        Joined { head: None, rest: Arc::new(file), rest_start: 0 }
    }
}

impl Joined {
    /// A later fold may remove data that this is still to read. [`Joined::open_steady`] is safe
    /// from that.
    pub fn open(file: File, path: &Path) -> Result<Joined> {
        let process = read_process(&file)?;
        let head = head_path(path, &process).filter(|it| it.is_file() && version(&file) == VERSION);
        let Some(path) = head else { return Ok(file.into()) };
        let join = || Joined::with_head(File::open(&path)?, file, process.id);
        join().with_context(|| format!("its start is in {}", path.display()))
    }

    pub(super) fn with_head(head: File, rest: File, id: u64) -> Result<Joined> {
        let mut payload = Vec::new();
        read_block(&head, end_of_first_block(&head)?, &mut payload)?;
        let start = Note::parse(&payload)?.number("offset").filter(|&start| start < 1 << 62);
        let Some(rest_start) = start.filter(|_| read_process(&head).is_ok_and(|it| it.id == id))
        else {
            bail!("that file is no part of this trace");
        };
        let len = head.metadata()?.len();
        Ok(Joined { head: Some((Arc::new(head), len)), rest: Arc::new(rest), rest_start })
    }

    /// Like [`Joined::open`], but with a private copy of what a fold could take away.
    pub(super) fn open_steady(mut file: File, path: &Path, is_kept: bool) -> Result<Joined> {
        const ATTEMPTS: usize = 20;
        for _ in 0..ATTEMPTS {
            let joined = Joined::open(file.try_clone()?, path)?;
            let named = (path.is_file() && version(&file) == VERSION).then(|| File::open(path));
            // The two files have just been made one.
            if let Some(named) = named.and_then(Result::ok).filter(super::is_joined)
                && read_process(&named)?.id == read_process(&file)?.id
            {
                file = named;
                continue;
            }
            let Some(Ok(copy)) = (is_kept || joined.has_head()).then(|| joined.copy_of_rest())
            else {
                return Ok(joined);
            };
            if Joined::open(file.try_clone()?, path)?.rest_start == joined.rest_start {
                return Ok(Joined { rest: Arc::new(copy), rest_start: 0, ..joined });
            }
        }
        bail!("it is folded faster than it can be read; keep more of it")
    }

    fn copy_of_rest(&self) -> io::Result<File> {
        let (mut rest, mut copy) = (&*self.rest, tempfile::tempfile()?);
        let len = self.rest_len()?;
        rest.seek(SeekFrom::Start(self.rest_start))?;
        io::copy(&mut rest.take(len), &mut copy)?;
        Ok(copy)
    }

    pub fn has_head(&self) -> bool {
        self.head.is_some()
    }

    pub fn head_len(&self) -> u64 {
        self.head.as_ref().map_or(0, |head| head.1)
    }

    /// Where the rest starts in the tracer's file.
    pub fn rest_start(&self) -> u64 {
        self.rest_start
    }

    fn rest_len(&self) -> io::Result<u64> {
        Ok(self.rest.metadata()?.len().saturating_sub(self.rest_start))
    }

    pub fn len(&self) -> io::Result<u64> {
        Ok(self.head_len() + self.rest_len()?)
    }

    pub(super) fn inode(&self) -> io::Result<u64> {
        Ok(self.rest.metadata()?.ino())
    }

    /// The offset and header of each block, up to one whose header is cut or damaged.
    pub(super) fn headers(&self) -> impl Iterator<Item = (u64, Header)> {
        let at = |offset| Some((offset, header_at(self, offset)?));
        std::iter::successors(at(FILE_HEADER_LEN as u64), move |(offset, header)| {
            at(offset + block_len(header))
        })
    }
}

impl FileExt for Joined {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        match &self.head {
            Some((head, len)) if offset < *len => head.read_at(buffer, offset),
            _ => self.rest.read_at(buffer, offset - self.head_len() + self.rest_start),
        }
    }

    fn write_at(&self, _: &[u8], _: u64) -> io::Result<usize> {
        Err(io::ErrorKind::Unsupported.into())
    }
}

/// 0 if it is no trace.
pub(super) fn version(file: &impl FileExt) -> u32 {
    let mut start = [0; FILE_HEADER_LEN];
    file.read_exact_at(&mut start, 0).ok().and_then(|()| block::file_version(&start)).unwrap_or(0)
}

pub(super) fn header_at(file: &impl FileExt, offset: u64) -> Option<Header> {
    let mut bytes = [0; HEADER_LEN];
    file.read_exact_at(&mut bytes, offset).ok()?;
    Header::parse(&bytes).ok()
}

pub(super) fn block_len(header: &Header) -> u64 {
    HEADER_LEN as u64 + u64::from(header.payload_len)
}

pub(crate) fn end_of_first_block(file: &impl FileExt) -> Result<u64> {
    let first = header_at(file, FILE_HEADER_LEN as u64).context("it has no first block")?;
    Ok(FILE_HEADER_LEN as u64 + block_len(&first))
}

//! The temporary trace that a file is converted into.

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use anyhow::{Context, Result, bail};
use tracemalloc_trace::block::{FILE_HEADER_LEN, HEADER_LEN, Header};
use tracemalloc_trace::{Event, Op, Writer};

use crate::input::{Ending, MAX_BLOCK_SIZE, Metadata, Module, Trace, native};

fn no_room() -> String {
    let directory = std::env::temp_dir();
    format!("cannot write a temporary file in {}; set TMPDIR to a roomy one", directory.display())
}

/// Events go to a file without a name. All else stays in memory, as it does for any trace.
pub struct Spool {
    pub meta: Metadata,
    /// Of the file that is converted.
    pub path: PathBuf,
    written: Option<SystemTime>,
    writer: Writer<File>,
    modules: HashMap<PathBuf, u16>,
    identities: u64,
}

impl Spool {
    pub fn new(path: &Path, format: &str, written: Option<SystemTime>) -> Result<Spool> {
        let start = || -> io::Result<_> {
            let mut writer = Writer::new(tempfile::tempfile()?)?;
            writer.note("process", |_| ())?;
            Ok(writer)
        };
        let mut meta = Metadata::default();
        meta.process.format = format.into();
        let writer = start().with_context(no_room)?;
        Ok(Spool {
            meta,
            path: path.into(),
            written,
            writer,
            modules: HashMap::new(),
            identities: 0,
        })
    }

    pub fn event(&mut self, event: Event) -> Result<()> {
        if event.size > MAX_BLOCK_SIZE && event.acquired().is_some() {
            bail!("no machine gives a block of {} bytes; correct the size", event.size);
        }
        self.meta.has.accesses |= event.op.is_access();
        self.meta.has.stacks |= event.stack != 0;
        self.writer.event(&event).with_context(no_room)
    }

    /// Freeing NULL is no event.
    pub fn free(&mut self, address: u64, time: u64) -> Result<()> {
        if address == 0 {
            return Ok(());
        }
        self.event(Event { time, ..Event::new(Op::Free, address, 0) })
    }

    /// Stands for the address of a block in a format without addresses. No two are equal, and
    /// none is a real address, since those are never this high.
    pub fn new_identity(&mut self) -> u64 {
        self.identities += 1;
        1 << 62 | self.identities << 4
    }

    /// The id of the module at `path`. Past the last id, code is in no module.
    pub fn module(&mut self, path: &Path) -> u16 {
        if let Some(&id) = self.modules.get(path) {
            return id;
        }
        let Ok(id) = u16::try_from(self.modules.len() + 1) else { return 0 };
        self.modules.insert(path.into(), id);
        self.meta.stacks.modules.insert(id, Module { path: path.into(), ..Module::default() });
        id
    }

    /// [`Spool::module`] for a file that names will be read from. No format here has build ids, so
    /// only its date can show a rebuild.
    pub fn module_with_symbols(&mut self, path: &Path) -> u16 {
        let known = self.modules.len();
        let id = self.module(path);
        let changed = || path.metadata().ok().filter(|file| file.is_file())?.modified().ok();
        if self.modules.len() > known && self.written.is_some() && changed() > self.written {
            self.meta.warnings.push(format!(
                "{} is newer than the trace; if it was rebuilt, the names of its sites are wrong",
                path.display()
            ));
        }
        id
    }

    /// Marks the trace as incomplete. The first cause is the one to tell.
    pub fn cut(&mut self, cause: impl std::fmt::Display) {
        if self.meta.complete() {
            self.meta.ending = Ending::Cut;
            self.meta
                .warnings
                .push(format!("{cause}; the results cover only the part of the run before that"));
        }
    }

    pub fn into_trace(self) -> Result<Trace> {
        let mut trace = native::open(self.writer.finish().with_context(no_room)?, &self.path)?;
        let requests = trace.meta.stacks.setting.requests.take();
        trace.meta = self.meta;
        trace.meta.stacks.setting.requests = requests;
        Ok(trace)
    }
}

/// Copies a trace in our own format to a file that can be read at any offset.
///
/// It stops where the reader will, at the first damage, so junk cannot fill the disk.
pub fn copy_native(mut input: impl Read) -> Result<File> {
    let mut copy = tempfile::tempfile().with_context(no_room)?;
    let (mut bytes, mut payload_len) = (Vec::new(), FILE_HEADER_LEN);
    loop {
        bytes.clear();
        // The blocks' own checksums tell how much came through a failing decompressor.
        let _ = (&mut input).take((payload_len + HEADER_LEN) as u64).read_to_end(&mut bytes);
        copy.write_all(&bytes).with_context(no_room)?;
        let next = bytes.get(payload_len..).and_then(<[u8]>::first_chunk).map(Header::parse);
        let Some(Ok(header)) = next else { return Ok(copy) };
        payload_len = header.payload_len as usize;
    }
}

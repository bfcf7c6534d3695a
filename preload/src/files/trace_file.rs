//! Appends blocks to the trace.

use std::fmt;
use std::sync::atomic::Ordering::Relaxed;

use tracemalloc_trace::block::{FILE_HEADER_LEN, HEADER_LEN, Header, KIND_NOTE, file_header};
use tracemalloc_trace::control::{Control, MARKER_TOPIC, MAX_NAME, Marker};
use tracemalloc_trace::note::NoteWriter;

use super::Descriptor;
use crate::sys::{Errno, Text, clock, file};

/// Why recording cannot go on.
#[derive(Clone, Copy)]
pub enum Failure {
    SizeLimit,
    System(Errno),
}

impl From<Errno> for Failure {
    fn from(errno: Errno) -> Failure {
        Failure::System(errno)
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Failure::SizeLimit => f.write_str("it reached TRACEMALLOC_MAX_SIZE"),
            Failure::System(errno) => errno.fmt(f),
        }
    }
}

const MAX_END_NOTE: usize = 160;

pub struct TraceFile {
    pub descriptor: Descriptor,
    pub len: u64,
    pub max_len: u64,
    /// Says how much of the file has been folded away.
    pub control: &'static Control,
}

impl TraceFile {
    pub fn write_file_header(&mut self) -> Result<(), Failure> {
        file::write_at(self.descriptor.get()?, [&file_header(), &[]], 0)?;
        self.len = FILE_HEADER_LEN as u64;
        Ok(())
    }

    /// Leaves room for the end. Nothing of a block that fails stays in the file.
    pub fn append(&mut self, header: Header, payload: &[u8]) -> Result<(), Failure> {
        let on_disk = self.len.saturating_sub(self.control.folded_bytes.load(Relaxed));
        if on_disk + (2 * HEADER_LEN + payload.len() + MAX_END_NOTE) as u64 > self.max_len {
            return Err(Failure::SizeLimit);
        }
        self.write(header, payload)
    }

    fn write(&mut self, header: Header, payload: &[u8]) -> Result<(), Failure> {
        let fd = self.descriptor.get()?;
        let header = Header { written: clock::instant(), ..header }.seal(payload);
        file::write_at(fd, [&header, payload], self.len)
            .inspect_err(|_| file::truncate(fd, self.len))?;
        self.len += (header.len() + payload.len()) as u64;
        Ok(())
    }

    pub fn append_note(&mut self, note: NoteWriter) -> Result<(), Failure> {
        self.append(Header { kind: KIND_NOTE, ..Header::default() }, note.finish())
    }

    pub fn append_marker(&mut self, marker: &Marker) -> Result<(), Failure> {
        let mut buffer = [0; 2 * MAX_NAME];
        let mut note = NoteWriter::new(&mut buffer, MARKER_TOPIC);
        marker.describe(&mut note);
        self.append_note(note)
    }

    /// If even this fails, the trace reads as cut, which is true.
    pub fn end(&mut self, reason: &str, cause: Option<Failure>) {
        let mut buffer = [0; MAX_END_NOTE];
        let mut note = NoteWriter::new(&mut buffer, "end");
        note.text("reason", reason);
        if let Some(cause) = cause {
            note.text("cause", &*Text::<80>::formatted(format_args!("{cause}")));
        }
        let _ = self.write(Header { kind: KIND_NOTE, ..Header::default() }, note.finish());
    }
}

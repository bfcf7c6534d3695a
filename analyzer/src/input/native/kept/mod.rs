//! Traces whose start is folded into the blocks that were still live, and copies of running ones.

mod cut;
mod head;
mod save;
mod state;

pub(super) use cut::Cut;
pub(crate) use cut::Keep;
pub(crate) use head::{Fold, Remains};
pub(crate) use save::{join, save};
pub(super) use state::{Folded, Survivors};

use std::io::{self, Write};

use tracemalloc_trace::block::{FILE_HEADER_LEN, Header, KIND_NOTE, MAGIC, MAX_PAYLOAD};
use tracemalloc_trace::note::NoteWriter;
use tracemalloc_trace::{Packer, Record};

/// Writes blocks as they are given.
struct Output<'a>(&'a mut dyn Write);

impl<'a> Output<'a> {
    fn start(out: &'a mut dyn Write, version: u32) -> io::Result<Output<'a>> {
        const _: () = assert!(MAGIC.len() + size_of::<u32>() == FILE_HEADER_LEN);
        out.write_all(&[&MAGIC[..], &version.to_le_bytes()].concat())?;
        Ok(Output(out))
    }

    fn block(&mut self, header: Header, payload: &[u8]) -> io::Result<()> {
        self.0.write_all(&header.seal(payload))?;
        self.0.write_all(payload)
    }

    fn note(
        &mut self,
        header: Header,
        topic: &str,
        fill: impl FnOnce(&mut NoteWriter),
    ) -> io::Result<()> {
        let mut buffer = vec![0; MAX_PAYLOAD];
        let mut note = NoteWriter::new(&mut buffer, topic);
        fill(&mut note);
        self.block(Header { kind: KIND_NOTE, ..header }, note.finish())
    }

    /// One block, with the kind, lane and sequence of `header`.
    fn records(&mut self, header: Header, records: &[Record]) -> io::Result<()> {
        let mut memory = vec![0; Packer::words_needed(records.len())];
        let mut packer = Packer::new(&mut memory, records.len())
            .ok_or_else(|| io::Error::other("zstd refused its workspace"))?;
        let (Header { time_shift, count, first_time, .. }, payload) = packer.pack(records);
        self.block(Header { time_shift, count, first_time, ..header }, payload)
    }
}

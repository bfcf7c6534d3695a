//! Notes: the facts about a trace that are not events.
//!
//! A note is its topic followed by key and value pairs, each of them a varint length and that many
//! bytes. Numbers are decimal text. A key may repeat. Readers skip topics and keys they do not know.

use std::io::Write;

use crate::Damage;
use crate::varint::{Input, MAX_LEN, Output};

/// How the variables begin that tune allocators and runtimes, which the `process` note lists.
pub const TUNING_VARIABLES: &[&str] = &[
    "MALLOC_",
    "GLIBC_TUNABLES=",
    "TCMALLOC_",
    "MIMALLOC_",
    "PYTHONMALLOC=",
    "LD_PRELOAD=",
    "GLIBCXX_FORCE_NEW=",
    "G_SLICE=",
    "JE_MALLOC_CONF=",
    "_RJEM_MALLOC_CONF=",
    "ARROW_DEFAULT_MEMORY_POOL=",
    "NUMPY_MADVISE_HUGEPAGE=",
];

/// Builds a note in a fixed buffer, leaving out any field that does not fit.
pub struct NoteWriter<'a>(Output<'a>);

impl<'a> NoteWriter<'a> {
    pub fn new(buffer: &'a mut [u8], topic: &str) -> Self {
        let mut note = NoteWriter(Output::new(buffer));
        note.counted(topic.as_bytes());
        note
    }

    fn counted(&mut self, bytes: &[u8]) {
        self.0.number(bytes.len() as u64);
        self.0.bytes(bytes);
    }

    pub fn text(&mut self, key: &str, value: impl AsRef<[u8]>) -> &mut Self {
        let value = value.as_ref();
        if self.0.room() >= key.len() + value.len() + 2 * MAX_LEN {
            self.counted(key.as_bytes());
            self.counted(value);
        }
        self
    }

    pub fn number(&mut self, key: &str, value: u64) -> &mut Self {
        let mut digits = std::io::Cursor::new([0; 20]);
        // Twenty digits hold every u64.
        let _ = write!(digits, "{value}");
        self.text(key, &digits.get_ref()[..digits.position() as usize])
    }

    pub fn finish(self) -> &'a [u8] {
        self.0.finish()
    }
}

/// A checked view of a note's bytes.
#[derive(Clone)]
pub struct Note<'a> {
    pub topic: &'a [u8],
    fields: Input<'a>,
}

impl<'a> Note<'a> {
    pub fn parse(payload: &'a [u8]) -> Result<Note<'a>, Damage> {
        let mut fields = Input(payload);
        let note = Note { topic: fields.counted()?, fields: fields.clone() };
        while !fields.0.is_empty() {
            fields.counted()?;
            fields.counted()?;
        }
        Ok(note)
    }

    pub fn fields(&self) -> impl Iterator<Item = (&'a [u8], &'a [u8])> + use<'a> {
        let mut fields = self.fields.clone();
        std::iter::from_fn(move || Some((fields.counted().ok()?, fields.counted().ok()?)))
    }

    pub fn all(&self, key: &str) -> impl Iterator<Item = &'a [u8]> {
        self.fields().filter(move |field| field.0 == key.as_bytes()).map(|field| field.1)
    }

    pub fn text(&self, key: &str) -> Option<&'a [u8]> {
        self.all(key).next()
    }

    pub fn number(&self, key: &str) -> Option<u64> {
        std::str::from_utf8(self.text(key)?).ok()?.parse().ok()
    }
}

//! Reads `/proc/PID/maps`.

use std::ops::Range;

use tracemalloc_trace::census::MAX_NAME;

use crate::list::{List, Run};
use crate::proc::{Files, read_at};
use crate::{Error, Hints, Result};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Backing {
    Anonymous,
    Break,
    FirstStack,
    File,
    /// A file on a file system without a device, which may be tmpfs.
    FileOrShared,
    /// A memfd, a System V or POSIX segment, or shared anonymous memory.
    Shared,
}

/// Where a name lies in [`Maps::names`].
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Name(u32, u32);

#[derive(Debug, Clone, Copy)]
pub(crate) struct Mapping {
    pub run: Run,
    pub backing: Backing,
    /// Such as `rw-p`.
    pub rights: [u8; 4],
    pub is_tracers: bool,
    pub inode: u64,
    pub name: Name,
    /// The resident bytes that are not anonymous, once the pages have been scanned.
    pub mapped: u64,
}

impl Mapping {
    pub fn is_file_backed(&self) -> bool {
        matches!(self.backing, Backing::File | Backing::FileOrShared | Backing::Shared)
    }

    pub fn is_inaccessible(&self) -> bool {
        self.rights.starts_with(b"---")
    }

    pub fn is_writable(&self) -> bool {
        self.rights[1] == b'w'
    }

    pub fn is_executable(&self) -> bool {
        self.rights[2] == b'x'
    }

    pub fn is_private(&self) -> bool {
        self.rights[3] == b'p'
    }
}

pub(crate) struct Maps<'a> {
    /// In ascending order, without overlaps. A mapping that is partly the tracer's is split.
    pub mappings: List<'a, Mapping>,
    pub names: List<'a, u8>,
    /// Starts with the `kept` bytes of a line that the last read ended in.
    text: &'a mut [u8],
    kept: usize,
    offset: u64,
}

impl<'a> Maps<'a> {
    /// Holds any line, even with a path that is all escapes.
    pub const TEXT_LEN: usize = 20 << 10;

    pub fn new(mappings: List<'a, Mapping>, names: List<'a, u8>, text: &'a mut [u8]) -> Self {
        Maps { mappings, names, text, kept: 0, offset: 0 }
    }

    pub fn clear(&mut self) {
        self.mappings.clear();
        self.names.clear();
        (self.kept, self.offset) = (0, 0);
    }

    pub fn name(&self, Name(start, end): Name) -> &[u8] {
        &self.names[start as usize..end as usize]
    }

    /// Reads some lines, and says whether they were the last.
    pub fn step(&mut self, files: &Files, hints: &Hints) -> Result<bool> {
        let read = read_at(files.maps, &mut self.text[self.kept..], self.offset)?;
        let (text, len) = (std::mem::take(&mut self.text), self.kept + read);
        let whole = text[..len].iter().rposition(|&byte| byte == b'\n').map_or(0, |end| end + 1);
        let mut lines = text[..whole].split(|&byte| byte == b'\n').filter_map(parse);
        let added = lines.try_for_each(|(mapping, name)| self.add(mapping, name, &hints.tracer));
        text.copy_within(whole..len, 0);
        (self.text, self.kept, self.offset) = (text, len - whole, self.offset + read as u64);
        if self.kept == self.text.len() {
            return Err(Error::Unreadable);
        }
        added.map(|()| read == 0)
    }

    fn add(&mut self, mut mapping: Mapping, name: &[u8], tracer: &[Range<u64>]) -> Result<()> {
        let last = self.mappings.last().copied();
        mapping.name = match last.map(|last| last.name) {
            Some(last) if self.name(last) == name => last,
            _ => {
                let start = self.names.len() as u32;
                name.iter().try_for_each(|&byte| self.names.push(byte))?;
                Name(start, self.names.len() as u32)
            }
        };
        // A mapping that changes between two reads can be listed twice.
        let mut start = mapping.run.start.max(last.map_or(0, |last| last.run.end));
        while start < mapping.run.end {
            let edges = tracer.iter().flat_map(|range| [range.start, range.end]);
            let end = edges.filter(|&edge| edge > start).fold(mapping.run.end, u64::min);
            let is_tracers = tracer.iter().any(|range| range.contains(&start));
            self.mappings.push(Mapping { run: Run::new(start, end), is_tracers, ..mapping })?;
            start = end;
        }
        Ok(())
    }
}

/// `None` also for a mapping whose pages are no part of RSS.
fn parse(line: &[u8]) -> Option<(Mapping, &[u8])> {
    let number = |text, radix| u64::from_str_radix(std::str::from_utf8(text).ok()?, radix).ok();
    let mut fields = line.splitn(6, |&byte| byte == b' ');
    let mut limits = fields.next()?.split(|&byte| byte == b'-');
    let run = Run::new(number(limits.next()?, 16)?, number(limits.next()?, 16)?);
    let rights = *fields.next()?.first_chunk()?;
    let (device, inode) = (fields.nth(1)?, number(fields.next()?, 10)?);
    let name = fields.next().unwrap_or_default().trim_ascii_start();
    let starts = |prefixes: &[&str]| prefixes.iter().any(|it| name.starts_with(it.as_bytes()));
    let (backing, name) = match name {
        _ if starts(&["[v", "/anon_hugepage"]) => return None,
        b"[heap]" => (Backing::Break, &[][..]),
        b"[stack]" => (Backing::FirstStack, &[][..]),
        b"/dev/zero" if rights[3] == b'p' => (Backing::Anonymous, &[][..]),
        _ if starts(&["/memfd:", "/dev/zero", "/SYSV", "/dev/shm/", "[anon_shmem:"]) => {
            (Backing::Shared, name)
        }
        _ if inode == 0 => (Backing::Anonymous, name),
        _ if device.starts_with(b"00:") => (Backing::FileOrShared, name),
        _ => (Backing::File, name),
    };
    let mapping =
        Mapping { run, backing, rights, is_tracers: false, inode, name: Name(0, 0), mapped: 0 };
    Some((mapping, &name[..name.len().min(MAX_NAME)]))
}

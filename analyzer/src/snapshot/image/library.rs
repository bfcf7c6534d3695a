//! A loaded program or library, and the symbols that it exports.

use std::ops::Range;

use object::elf;

use super::{ADDRESS_LIMIT, Image, Mapping, Reader};
use crate::words::file_name;

/// Bounds the search of a damaged table. Real ones have a few dozen entries, and shorter chains.
const LONGEST_LIST: u64 = 256;

#[derive(Debug, Clone)]
pub(crate) struct Library {
    pub path: String,
    /// From the file's start upwards. Never empty.
    pub mappings: Vec<Mapping>,
}

impl Library {
    /// Every mapped file that may be a program or library, judged by its mappings alone.
    pub fn all(image: &dyn Image) -> Vec<Library> {
        let files: Vec<_> =
            image.mappings().iter().filter(|it| it.has_file() && !it.shared).collect();
        // Group by name, and not by offset 0: a small library's data is mapped from offset 0 too.
        let runs = files.chunk_by(|one, next| one.name == next.name);
        let libraries = runs.filter(|run| run[0].offset == 0 && run.iter().any(|it| it.writable));
        let library = |run: &[&Mapping]| Library {
            path: run[0].name.to_string_lossy().into_owned(),
            mappings: run.iter().copied().cloned().collect(),
        };
        libraries.map(library).collect()
    }

    pub fn name(&self) -> &str {
        file_name(&self.path)
    }

    pub fn is_libc(&self) -> bool {
        ["libc.so", "libc-2."].iter().any(|name| self.name().starts_with(name))
    }

    pub fn is_loader(&self) -> bool {
        ["ld-linux", "ld-2."].iter().any(|name| self.name().starts_with(name))
    }

    pub fn range(&self) -> Range<u64> {
        self.mappings[0].range.start..self.mappings[self.mappings.len() - 1].range.end
    }

    /// The last writable mapping: the initialised variables, without the RELRO part.
    pub fn data(&self) -> Range<u64> {
        self.mappings.iter().rfind(|it| it.writable).map_or(0..0, |it| it.range.clone())
    }

    /// The load bias, and each segment at the addresses that it has in the process.
    pub fn segments(&self, reader: &mut Reader) -> Option<(u64, Vec<Segment>)> {
        let base = self.range().start;
        reader.array(base).filter(|start| start == b"\x7fELF\x02\x01")?;
        let first = base + reader.word(base + 32)? % ADDRESS_LIMIT;
        let count = u64::from(u16::from_le_bytes(reader.array(base + 56)?)).min(LONGEST_LIST);
        let mut read = |at: u64| {
            let (start, len) = (reader.word(at + 16)?, reader.word(at + 40)?);
            let (kind, flags) = (reader.half_word(at)?, reader.half_word(at + 4)?);
            Some(Segment { kind, flags, range: start..start.wrapping_add(len) })
        };
        let mut segments: Vec<_> = (0..count).filter_map(|it| read(first + 56 * it)).collect();
        let lowest = segments.iter().find(|it| it.kind == elf::PT_LOAD)?.range.start;
        let bias = base.wrapping_sub(lowest / super::PAGE * super::PAGE);
        for Segment { range, .. } in &mut segments {
            let moved = |address: u64| address.wrapping_add(bias) % ADDRESS_LIMIT;
            *range = moved(range.start)..moved(range.end);
        }
        Some((bias, segments))
    }

    /// The address of `name`, if this library itself defines and exports it.
    pub fn symbol(&self, reader: &mut Reader, name: &str) -> Option<u64> {
        let (bias, segments) = self.segments(reader)?;
        let dynamic = segments.iter().find(|it| it.kind == elf::PT_DYNAMIC)?.range.start;
        let mut table = |wanted: u32| {
            let entries = (0..LONGEST_LIST).map(|index| dynamic + 16 * index);
            let entries = entries.map_while(|at| Some((reader.word(at)?, reader.word(at + 8)?)));
            let (_, at) =
                entries.take_while(|it| it.0 != 0).find(|it| it.0 == u64::from(wanted))?;
            // The loader adds the bias only where the section is writable.
            Some(if at < bias { at.wrapping_add(bias) } else { at } % ADDRESS_LIMIT)
        };
        let (symbols, names) = (table(elf::DT_SYMTAB)?, table(elf::DT_STRTAB)?);
        let candidates = match (table(elf::DT_GNU_HASH), table(elf::DT_HASH)) {
            (Some(hashes), _) => gnu_bucket(reader, hashes, name)?,
            (None, hashes) => old_bucket(reader, hashes?, name)?,
        };
        candidates.into_iter().find_map(|index| {
            let entry = symbols + 24 * u64::from(index);
            reader.array(entry + 6).filter(|section| section != &[0, 0])?;
            let (text, value) = (reader.half_word(entry)?, reader.word(entry + 8)?);
            reader
                .string(names + u64::from(text), name.len())
                .filter(|it| it == name.as_bytes())?;
            Some(bias.wrapping_add(value))
        })
    }
}

#[derive(Debug, Clone)]
pub(crate) struct Segment {
    pub kind: u32,
    pub flags: u32,
    pub range: Range<u64>,
}

/// The table is four counts, a filter, the buckets, and a hash for each symbol, which is odd at a
/// bucket's end.
fn gnu_bucket(reader: &mut Reader, table: u64, name: &str) -> Option<Vec<u32>> {
    let mut entry = |index: u64| reader.half_word(table + 4 * index).map(u64::from);
    let (bucket_count, first_hashed, buckets) = (entry(0)?, entry(1)?, 4 + 2 * entry(2)?);
    let bucket = u64::from(elf::gnu_hash(name.as_bytes())).checked_rem(bucket_count)?;
    let first = entry(buckets + bucket).filter(|&first| first >= first_hashed.max(1))?;
    let last = (first..first + LONGEST_LIST).find(|index| {
        entry(buckets + bucket_count + index - first_hashed).is_none_or(|hash| hash % 2 == 1)
    })?;
    Some((first as u32..=last as u32).collect())
}

/// The table is two counts, the buckets, and for each symbol the next in its bucket.
fn old_bucket(reader: &mut Reader, table: u64, name: &str) -> Option<Vec<u32>> {
    let mut entry = |index: u64| reader.half_word(table + 4 * index).filter(|&it| it != 0);
    let bucket_count = u64::from(entry(0)?);
    let first = entry(2 + u64::from(elf::hash(name.as_bytes())) % bucket_count);
    let chain = std::iter::successors(first, |&index| entry(2 + bucket_count + u64::from(index)));
    Some(chain.take(LONGEST_LIST as usize).collect())
}

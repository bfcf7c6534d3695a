//! The memory in a core file, from the kernel or from gcore.

use std::cell::RefCell;
use std::collections::HashMap;
use std::ffi::OsStr;
use std::fs::File;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use object::elf::{self, FileHeader64, ProgramHeader64};
use object::read::elf::{FileHeader, ProgramHeader};
use object::{LittleEndian as LE, ReadCache};

use super::{ADDRESS_LIMIT, Identity, Image, Mapping, PAGE, mapping_at, strings};
use crate::input::Ranges;

pub(crate) struct Core {
    pub identity: Identity,
    /// Whether the file ends before its last segment does.
    pub is_cut: bool,
    file: File,
    /// The addresses that the file holds, and where. In ascending order.
    stored: Vec<(Range<u64>, u64)>,
    mappings: Vec<Mapping>,
    files: RefCell<HashMap<PathBuf, Option<File>>>,
}

impl Core {
    pub fn open(file: File) -> Result<Core> {
        const NOT_A_CORE: &str =
            "it is not the core file of a 64-bit process; unpack it first if it is compressed";
        let (file_len, cache) = (file.metadata()?.len(), ReadCache::new(file.try_clone()?));
        let header = FileHeader64::<LE>::parse(&cache).ok().context(NOT_A_CORE)?;
        ensure!(header.is_little_endian() && header.e_type(LE) == elf::ET_CORE, NOT_A_CORE);
        let segments = header.program_headers(LE, &cache);
        let segments = segments.ok().context("its list of segments is cut or damaged")?;

        let (identity, files) = (Identity::default(), RefCell::default());
        let mut core =
            Core { identity, is_cut: false, file, stored: vec![], mappings: vec![], files };
        core.add_segments(segments, file_len);
        let notes = segments.iter().find_map(|segment| segment.notes(LE, &cache).transpose());
        for note in notes.into_iter().flatten().flatten().map_while(Result::ok) {
            match (note.name(), note.n_type(LE)) {
                (b"CORE", elf::NT_PRPSINFO) => _ = core.read_identity(note.desc()),
                (b"CORE", elf::NT_FILE) => _ = core.read_file_names(note.desc()),
                _ => {}
            }
        }
        core.mappings.sort_by_key(|mapping| mapping.range.start);
        core.mappings.dedup_by(|next, kept| next.range.start < kept.range.end);
        let program = core.mappings.iter().find(|mapping| mapping.has_file());
        core.identity.executable =
            program.map(|it| it.name.display().to_string()).unwrap_or_default();
        Ok(core)
    }

    pub fn stored(&self) -> Ranges {
        self.stored.iter().map(|(range, _)| range.clone()).collect()
    }

    /// Segments must ascend in memory and in the file, so the memory is no larger than the file.
    fn add_segments(&mut self, segments: &[ProgramHeader64<LE>], file_len: u64) {
        let (mut lowest_address, mut lowest_offset) = (0, 0);
        for segment in segments.iter().filter(|segment| segment.p_type(LE) == elf::PT_LOAD) {
            let (start, offset) = (segment.p_vaddr(LE), segment.p_offset(LE));
            let end = start.saturating_add(segment.p_memsz(LE));
            if start < lowest_address || start == end || end > ADDRESS_LIMIT {
                continue;
            }
            let promised = segment.p_filesz(LE).min(end - start);
            let len = promised.min(file_len.saturating_sub(offset));
            self.is_cut |= len < promised;
            if len > 0 && offset >= lowest_offset {
                self.stored.push((start..start + len, offset));
                lowest_offset = offset + len;
            }
            lowest_address = end;
            let has = |flag| segment.p_flags(LE) & flag != 0;
            let [readable, writable, executable] = [elf::PF_R, elf::PF_W, elf::PF_X].map(has);
            let range = start..end;
            self.mappings.push(Mapping {
                range,
                readable,
                writable,
                executable,
                ..Mapping::default()
            });
        }
    }

    /// From `struct elf_prpsinfo`.
    fn read_identity(&mut self, info: &[u8]) -> Option<()> {
        self.identity.pid = u32::from_le_bytes(*info.get(24..)?.first_chunk()?).into();
        let command = strings(info.get(56..)?).next()?;
        self.identity.command = command.split_whitespace().map(Into::into).collect();
        Some(())
    }

    /// A count and a page size; a start, an end and a page in the file for each; then their paths.
    fn read_file_names(&mut self, note: &[u8]) -> Option<()> {
        let words = note.as_chunks().0;
        let [count, page_size] = words.first_chunk()?.map(u64::from_le_bytes);
        let entries = words[2..].as_chunks::<3>().0.get(..count as usize)?;
        let paths = note[16 + 24 * entries.len()..].split(|&byte| byte == 0);
        self.mappings.sort_by_key(|mapping| mapping.range.start);
        let segments = self.mappings.len();
        for (entry, path) in entries.iter().zip(paths) {
            let [start, end, page] = entry.map(u64::from_le_bytes);
            let offset = page.saturating_mul(page_size);
            let name = OsStr::from_bytes(path.strip_suffix(b" (deleted)").unwrap_or(path)).into();
            match self.mappings[..segments].binary_search_by_key(&start, |it| it.range.start) {
                Ok(at) => (self.mappings[at].offset, self.mappings[at].name) = (offset, name),
                // gcore has no segment for code and constants that the file still holds.
                Err(_) if start < end && end <= ADDRESS_LIMIT => self.mappings.push(Mapping {
                    range: start..end,
                    readable: true,
                    offset,
                    name,
                    ..Mapping::default()
                }),
                Err(_) => {}
            }
        }
        Some(())
    }

    fn read_stored(&self, address: u64, buffer: &mut [u8]) -> Option<usize> {
        let at = self.stored.partition_point(|(range, _)| range.end <= address);
        let (range, offset) = self.stored.get(at).filter(|(range, _)| range.contains(&address))?;
        let len = buffer.len().min((range.end - address) as usize);
        self.file.read_at(&mut buffer[..len], offset + (address - range.start)).ok()
    }

    fn read_from_file(&self, address: u64, buffer: &mut [u8]) -> Option<usize> {
        let mapping = mapping_at(&self.mappings, address).filter(|it| it.has_file())?;
        let mut files = self.files.borrow_mut();
        let file = files.entry(mapping.name.clone()).or_insert_with(|| self.open_same(mapping));
        Some(mapping.read_file(file.as_ref()?, address, buffer))
    }

    /// Opens the mapping's file if it is still the same build. A core holds the first page of each
    /// program and library, which includes the build id.
    fn open_same(&self, mapping: &Mapping) -> Option<File> {
        let first = self.mappings.iter().find(|it| it.name == mapping.name && it.offset == 0)?;
        let [mut stored, mut found] = [[0; PAGE as usize]; 2];
        self.read_stored(first.range.start, &mut stored)
            .filter(|_| stored.starts_with(&elf::ELFMAG))?;
        let file = mapping.open(&mapping.name)?;
        file.read_at(&mut found, 0).ok()?;
        (stored == found).then_some(file)
    }
}

impl Image for Core {
    fn mappings(&self) -> &[Mapping] {
        &self.mappings
    }

    fn read(&self, address: u64, buffer: &mut [u8]) -> usize {
        let stored = self.read_stored(address, buffer);
        stored.or_else(|| self.read_from_file(address, buffer)).unwrap_or(0)
    }
}

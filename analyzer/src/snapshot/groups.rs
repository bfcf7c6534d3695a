//! A snapshot has no stacks, so blocks are grouped by their C++ class, or else by their size.

use foldhash::HashMap;

use super::heap::{Block, Heap, State};
use super::image::{Image, Library, Reader, mapping_at};
use crate::input::Ranges;
use crate::words::{bytes, count};

/// Larger blocks are grouped by powers of two, since their sizes are seldom the same.
const LARGEST_EXACT: u64 = 16 << 10;
const LONGEST_NAME: usize = 2048;

/// Numbers the groups from 0, as they come.
pub(super) struct Groups<'a> {
    /// By group. A class's name is mangled, as a symbol would be.
    names: Vec<String>,
    by_name: HashMap<String, u32>,
    by_size: HashMap<u64, u32>,
    by_vtable: HashMap<u64, Option<u32>>,
    libraries: Ranges,
    reader: Reader<'a>,
}

impl<'a> Groups<'a> {
    /// The group of each block, and the name of each group.
    pub fn of(image: &'a dyn Image, heap: &Heap) -> (Vec<u32>, Vec<String>) {
        let libraries = Library::all(image).into_iter().flat_map(|library| library.mappings);
        let mut groups = Groups {
            names: Vec::new(),
            by_name: HashMap::default(),
            by_size: HashMap::default(),
            by_vtable: HashMap::default(),
            libraries: libraries.map(|mapping| mapping.range).collect(),
            reader: Reader::new(image),
        };
        (heap.blocks().map(|block| groups.of_block(&block)).collect(), groups.names)
    }

    fn of_block(&mut self, block: &Block) -> u32 {
        match block.state {
            State::Damaged => self.named("unreadable part of the heap".into()),
            State::Absent => self.named("swapped or missing part of the heap".into()),
            State::Foreign => self.named("memory from sbrk".into()),
            _ => self.of_class(block.first_word).unwrap_or_else(|| self.of_size(block.usable)),
        }
    }

    fn of_size(&mut self, usable: u64) -> u32 {
        let size = if usable <= LARGEST_EXACT { usable } else { usable.next_power_of_two() };
        self.by_size.get(&size).copied().unwrap_or_else(|| {
            let group = self.named(match size {
                ..=LARGEST_EXACT => format!("blocks of {} bytes", count(size)),
                _ => format!("blocks of {} to {}", bytes(size / 2), bytes(size)),
            });
            *self.by_size.entry(size).or_insert(group)
        })
    }

    fn of_class(&mut self, vtable: u64) -> Option<u32> {
        if !vtable.is_multiple_of(8) || self.libraries.bytes_within(vtable..vtable + 1) == 0 {
            return None;
        }
        self.by_vtable.get(&vtable).copied().unwrap_or_else(|| {
            let group = self.class_name(vtable).map(|name| self.named(format!("_Z{name}")));
            *self.by_vtable.entry(vtable).or_insert(group)
        })
    }

    fn named(&mut self, name: String) -> u32 {
        *self.by_name.entry(name).or_insert_with_key(|name| {
            self.names.push(name.clone());
            self.names.len() as u32 - 1
        })
    }

    /// A real `type_info` is itself an object of a class in `__cxxabiv1`, which rules out chance
    /// matches.
    fn class_name(&mut self, vtable: u64) -> Option<String> {
        let (type_info, name) = self.type_of(vtable)?;
        let its_vtable = self.reader.word(type_info)?;
        self.type_of(its_vtable).filter(|(_, kind)| kind.starts_with("N10__cxxabiv1"))?;
        Some(name)
    }

    /// In the Itanium ABI, the object's offset and its `type_info` lie below a vtable's address.
    fn type_of(&mut self, vtable: u64) -> Option<(u64, String)> {
        self.reader.word(vtable.checked_sub(16)?).filter(|&offset| offset == 0)?;
        let type_info = self.reader.word(vtable - 8)?;
        let name = self.reader.word(type_info.checked_add(8)?)?;
        // Text from anywhere but a file's constants could be the program's data.
        mapping_at(self.reader.image.mappings(), name)
            .filter(|it| it.has_file() && !it.writable)?;
        let name = String::from_utf8(self.reader.string(name, LONGEST_NAME)?).ok()?;
        let name = name.trim_start_matches('*');
        let is_mangled = name.bytes().all(|it| it.is_ascii_alphanumeric() || b"_$.".contains(&it));
        (is_mangled && !name.is_empty()).then(|| (type_info, name.into()))
    }
}

//! What a code object says of a frame: the function's name, its file and the line.

use super::layout::{
    BYTES_DATA, Layout, OBJECT_LENGTH, OBJECT_TYPE, STRING_IS_ASCII, STRING_IS_COMPACT,
    STRING_KIND_SHIFT, STRING_STATE,
};
use super::lines::Position;
use super::memory::Object;
use super::{Frame, Interpreter, Memory};
use crate::sys::Text;

/// Longer names and paths are cut.
const MAX_CHARACTERS: usize = 1024;
const MAX_LINE_TABLE: usize = 64 << 20;
/// A shorter table is quick to decode from its start.
const LONG_LINE_TABLE: usize = 512;

/// The code of a frame that has started to run.
pub struct Code {
    layout: &'static Layout,
    object: Object,
    /// `None` if the frame has not run its first instruction.
    instruction: Option<usize>,
}

/// Where the last search of a long table ended. Without it, running a long module would take
/// quadratic time. All-zero bytes are a new one.
pub struct Cursor {
    generation: u64,
    code: usize,
    position: Position,
}

/// A Python string.
#[derive(Clone, Copy)]
pub struct Name<'a> {
    bytes: &'a [u8],
    /// The bytes of one character: 1, 2 or 4.
    width: usize,
}

impl Interpreter {
    /// `None` for a frame that Python's own tracebacks leave out, as it is still being built.
    pub fn code_of(&self, frame: Frame, memory: &mut Memory) -> Option<Code> {
        let layout = self.layout;
        let object = memory.object(frame.code, layout.code_size)?;
        if object.word(OBJECT_TYPE) != self.code_type {
            return None;
        }
        let instruction = if layout.minor == 10 {
            usize::try_from(frame.instruction() as i32).ok()
        } else {
            // The instructions follow the object's fixed part, at two bytes each.
            let index = frame.instruction().checked_sub(frame.code + layout.code_size)? / 2;
            Some(Some(index).filter(|&it| it >= object.int(layout.first_traceable) as usize)?)
        };
        Some(Code { layout, object, instruction })
    }
}

impl Code {
    /// The function's name and its file.
    pub fn names(&self, memory: &mut Memory) -> Option<[Name<'_>; 2]> {
        let mut string = |offset| Name::read(self.object.word(offset), self.layout, memory);
        Some([string(self.layout.name)?, string(self.layout.file)?])
    }

    pub fn line(&self, memory: &mut Memory, cursor: &mut Cursor, generation: u64) -> Option<u32> {
        let first = i64::from(self.object.int(self.layout.first_line));
        let Some(instruction) = self.instruction else { return first.try_into().ok() };
        let table = memory.object(self.object.word(self.layout.line_table), BYTES_DATA)?;
        let len = table.word(OBJECT_LENGTH).min(MAX_LINE_TABLE);
        let table = memory.bytes(table.address + BYTES_DATA, len)?;

        let (code, mut from_start) = (self.object.address, Position::default());
        let position = if len < LONG_LINE_TABLE {
            &mut from_start
        } else {
            let is_same = (cursor.generation, cursor.code) == (generation, code);
            if !is_same || cursor.position.instruction > instruction {
                *cursor = Cursor { generation, code, position: from_start };
            }
            &mut cursor.position
        };
        (first + position.seek(table, self.layout.minor, instruction)?).try_into().ok()
    }
}

impl Name<'_> {
    fn read(address: usize, layout: &Layout, memory: &mut Memory) -> Option<Self> {
        let string = memory.object(address, layout.ascii_data)?;
        let state = string.int(STRING_STATE) as u32;
        let width =
            Some((state >> STRING_KIND_SHIFT) as usize & 7).filter(|it| it.is_power_of_two())?;
        let data = match (state & STRING_IS_COMPACT != 0, state & STRING_IS_ASCII != 0) {
            (true, true) => address + layout.ascii_data,
            (true, false) => address + layout.compact_data,
            // An instance of a subclass of `str` keeps a pointer to its characters there.
            (false, _) => memory.object(address + layout.compact_data, 8)?.word(0),
        };
        let len = string.word(OBJECT_LENGTH).min(MAX_CHARACTERS);
        Some(Name { bytes: memory.bytes(data, len * width)?, width })
    }

    /// Continues the hash `start` with this name.
    pub fn hash(self, start: u64) -> u64 {
        let mix = |hash: u64, word: u64| {
            let product = u128::from(hash ^ word) * 0x9e37_79b9_7f4a_7c15;
            (product >> 64) as u64 ^ product as u64
        };
        let (words, rest) = self.bytes.as_chunks();
        let hash = mix(start, (self.bytes.len() << 3 | self.width) as u64);
        let hash = words.iter().fold(hash, |hash, word| mix(hash, u64::from_le_bytes(*word)));
        mix(hash, rest.iter().fold(1, |word, &byte| word << 8 | u64::from(byte)))
    }

    /// Encodes it as UTF-8. Python keeps a path's invalid bytes as surrogates, which become those
    /// bytes again.
    pub fn encode(self) -> Text<{ 4 * MAX_CHARACTERS + 1 }> {
        let mut text = Text::new();
        for unit in self.bytes.chunks_exact(self.width) {
            let number = unit.iter().rev().fold(0, |number, &byte| number << 8 | u32::from(byte));
            let character = char::from_u32(number).unwrap_or(char::REPLACEMENT_CHARACTER);
            match number {
                0xdc80..=0xdcff => text.push(&[number as u8]),
                _ => text.push(character.encode_utf8(&mut [0; 4]).as_bytes()),
            };
        }
        text
    }
}

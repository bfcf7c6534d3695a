//! Reads the process's memory, without making any page resident.
//!
//! It uses `/proc/PID/mem`. `process_vm_readv` pins pages, and so would give a forked child its own
//! copy of each.

use crate::list::{Run, first_in};
use crate::proc::{Files, read_words};
use crate::{PIECE, page_size};

pub(crate) type Piece = [u64; PIECE as usize / 8];

/// Caches the last piece that it read, which soon goes stale. Make a new one for each step.
pub(crate) struct Memory<'a> {
    pub files: &'a Files,
    pub resident: &'a [Run],
    address: Option<u64>,
    piece: Piece,
}

impl<'a> Memory<'a> {
    pub fn new(files: &'a Files, resident: &'a [Run]) -> Self {
        Memory { files, resident, address: None, piece: [0; PIECE as usize / 8] }
    }

    /// The piece that holds `address`, if it is anonymous and resident.
    pub fn piece(&mut self, address: u64) -> Option<&Piece> {
        let start = address / PIECE * PIECE;
        if self.address == Some(start) {
            return Some(&self.piece);
        }
        first_in(self.resident, start).filter(|&first| first == start)?;
        self.present_piece(start)
    }

    /// The caller knows that the page at `start` is mapped in RAM.
    pub fn present_piece(&mut self, start: u64) -> Option<&Piece> {
        self.address = read_words(self.files.memory, &mut self.piece, start).ok().map(|()| start);
        self.address.map(|_| &self.piece)
    }

    pub fn word(&mut self, address: u64) -> Option<u64> {
        let piece = self.piece(address).filter(|_| address.is_multiple_of(8))?;
        Some(piece[(address % PIECE / 8) as usize])
    }

    /// The word at `offset` in a struct whose address may be wild.
    pub fn field(&mut self, address: u64, offset: usize) -> Option<u64> {
        self.word(address.checked_add(offset as u64)?)
    }

    /// Whether the page at `start`, which the caller knows to be mapped in RAM, holds only zeroes.
    pub fn is_blank(&mut self, start: u64) -> bool {
        let mut pieces = (start..start + page_size()).step_by(PIECE as usize);
        pieces.all(|at| self.present_piece(at).is_some_and(|it| it.iter().all(|&word| word == 0)))
    }
}

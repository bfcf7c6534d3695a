//! Encodes a census, a piece at a time.

use std::ops::Range;

use super::{Area, MAX_NAME, MAX_PIECE, Part, Totals};
use crate::Packer;
use crate::block::MAX_PAYLOAD;
use crate::varint::{MAX_LEN, Output, zigzag};

/// Fills a buffer with one payload. Each method adds one piece, or gives `None` if it does not fit.
pub struct CensusWriter<'a> {
    buffer: &'a mut [u8],
    len: usize,
}

/// Writes each range as its distance from the end of the last, and its length.
struct Steps {
    unit_log2: u32,
    end: u64,
}

impl Steps {
    fn begin(piece: &mut Output, unit_log2: u32) -> Steps {
        piece.number(unit_log2.into());
        Steps { unit_log2, end: 0 }
    }

    fn write(&mut self, piece: &mut Output, range: &Range<u64>) {
        let (start, end) = (range.start >> self.unit_log2, range.end >> self.unit_log2);
        piece.number(zigzag(start.wrapping_sub(self.end) as i64));
        piece.number(end.saturating_sub(start));
        self.end = end.max(start);
    }
}

impl<'a> CensusWriter<'a> {
    pub fn new(buffer: &'a mut [u8]) -> Self {
        let len = buffer.len().min(MAX_PAYLOAD);
        CensusWriter { buffer: &mut buffer[..len], len: 0 }
    }

    pub fn payload(&self) -> &[u8] {
        &self.buffer[..self.len]
    }

    /// Starts a new payload.
    pub fn totals(&mut self, packer: &mut Packer, totals: &Totals) -> Option<()> {
        self.len = 0;
        let flags = u64::from(totals.has_cached) | u64::from(totals.asked_for_huge_pages) << 1;
        let numbers = [
            totals.anonymous,
            totals.file,
            totals.shared,
            totals.swapped,
            totals.proportional.map_or(0, |bytes| bytes + 1),
            totals.threads,
            totals.tracer_anonymous,
            totals.tracer_mapped,
            flags,
        ];
        self.piece(packer, Part::Totals, |piece| numbers.iter().for_each(|&it| piece.number(it)))
    }

    /// Returns how many of `areas` it took.
    pub fn areas<'b>(
        &mut self,
        packer: &mut Packer,
        mut areas: impl Iterator<Item = Area<'b>>,
    ) -> Option<usize> {
        let mut taken = 0;
        self.piece(packer, Part::Areas, |piece| {
            let mut steps = Steps::begin(piece, 0);
            while piece.room() >= 5 * MAX_LEN + MAX_NAME
                && let Some(area) = areas.next()
            {
                let name = &area.name[..area.name.len().min(MAX_NAME)];
                steps.write(piece, &area.range);
                piece.number(area.used_for as u64);
                piece.number(area.shared);
                piece.number(name.len() as u64);
                piece.bytes(name);
                taken += 1;
            }
        })?;
        Some(taken)
    }

    /// Returns how many of `ranges` it took. They may be in any order.
    pub fn ranges(
        &mut self,
        packer: &mut Packer,
        part: Part,
        ranges: impl Iterator<Item = Range<u64>> + Clone,
    ) -> Option<usize> {
        let (mut ranges, mut taken) = (ranges.take(MAX_PIECE / 2), 0);
        let bits = ranges.clone().fold(1 << 12, |bits, range| bits | range.start | range.end);
        self.piece(packer, part, |piece| {
            let mut steps = Steps::begin(piece, bits.trailing_zeros());
            while piece.room() >= 2 * MAX_LEN
                && let Some(range) = ranges.next()
            {
                steps.write(piece, &range);
                taken += 1;
            }
        })?;
        Some(taken)
    }

    fn piece(
        &mut self,
        packer: &mut Packer,
        part: Part,
        fill: impl FnOnce(&mut Output),
    ) -> Option<()> {
        let (plain_len, stored) = packer.piece(MAX_PIECE, fill);
        let mut rest = Output::new(&mut self.buffer[self.len..]);
        if rest.room() < 3 * MAX_LEN + stored.len() {
            return None;
        }
        rest.number(part as u64);
        rest.number(plain_len as u64);
        rest.number(stored.len() as u64);
        rest.bytes(stored);
        self.len += rest.finish().len();
        Some(())
    }
}

//! Turns records into a block's payload and back.
//!
//! The payload is the columns in turn. Each is its plain length, its stored length and the stored
//! bytes: a zstd frame, or the column itself if the two lengths are equal.

use crate::block::{Header, KIND_RECORDS};
use crate::columns::{self, COLUMNS, Compact, MAX_RECORDS, Tables, WORST_CASE_PER_RECORD};
use crate::compress::Compressor;
use crate::varint::{Input, MAX_LEN, Output};
use crate::{Damage, Record};

/// Encodes and compresses records in memory that the caller supplies.
pub struct Packer<'a> {
    tables: &'a mut Tables,
    compressor: Compressor<'a>,
    columns: &'a mut [u8],
    frame: &'a mut [u8],
    payload: &'a mut [u8],
}

fn buffer_len(records: usize) -> usize {
    records * WORST_CASE_PER_RECORD + COLUMNS * 2 * MAX_LEN
}

impl<'a> Packer<'a> {
    /// The 64-bit words that a packer for blocks of `records` needs. It touches few of them.
    pub fn words_needed(records: usize) -> usize {
        (size_of::<Tables>() + Compressor::bytes_needed() + 3 * buffer_len(records)).div_ceil(8)
    }

    /// `None` if `memory` is shorter than [`Packer::words_needed`].
    pub fn new(memory: &'a mut [u64], records: usize) -> Option<Packer<'a>> {
        // SAFETY: bytes have no alignment and no invalid values, and the borrow passes to the result.
        let memory: &mut [u8] = unsafe {
            std::slice::from_raw_parts_mut(memory.as_mut_ptr().cast(), size_of_val(memory))
        };
        let (tables, rest) = memory.split_at_mut_checked(size_of::<Tables>())?;
        let (zstd, rest) = rest.split_at_mut_checked(Compressor::bytes_needed())?;
        let (columns, rest) = rest.split_at_mut_checked(buffer_len(records))?;
        let (frame, rest) = rest.split_at_mut_checked(buffer_len(records))?;
        let payload = rest.get_mut(..buffer_len(records))?;
        // SAFETY: the bytes are aligned to 8 and of the right size, and `Tables` is plain integers.
        let tables = unsafe { &mut *tables.as_mut_ptr().cast::<Tables>() };
        Some(Packer { tables, compressor: Compressor::new(zstd)?, columns, frame, payload })
    }

    /// The payload for `records`, and its header as far as they decide it.
    pub fn pack(&mut self, records: &[Record]) -> (Header, &[u8]) {
        // A sample nearly always gives the right shift, and saves a pass over all the records.
        let sample = records.iter().step_by(records.len() / 32 + 1);
        let mut time_shift = columns::time_shift(sample);
        let mut payload = Output::new(self.payload);
        let columns = loop {
            match columns::encode(records, time_shift, self.tables, self.columns) {
                Some(columns) => break columns,
                None => time_shift = columns::time_shift(records.iter()),
            }
        };
        for (index, column) in columns.into_iter().enumerate() {
            let stored = self.compressor.compress(index, column, self.frame).unwrap_or(column);
            payload.number(column.len() as u64);
            payload.number(stored.len() as u64);
            payload.bytes(stored);
        }
        let header = Header {
            kind: KIND_RECORDS,
            time_shift,
            count: records.len() as u32,
            first_time: records.first().map_or(0, |record| record.time),
            ..Header::default()
        };
        (header, payload.finish())
    }

    /// Lets `fill` write up to `limit` bytes, and gives their number and the bytes to store.
    pub(crate) fn piece(&mut self, limit: usize, fill: impl FnOnce(&mut Output)) -> (usize, &[u8]) {
        let limit = limit.min(self.columns.len());
        let mut plain = Output::new(&mut self.columns[..limit]);
        fill(&mut plain);
        let plain = plain.finish();
        (plain.len(), self.compressor.compress_other(plain, self.frame).unwrap_or(plain))
    }
}

/// Decodes payloads, and keeps its buffers between them.
#[derive(Default)]
pub struct Unpacker {
    zstd: zstd_safe::DCtx<'static>,
    columns: [Vec<u8>; COLUMNS],
}

impl Unpacker {
    /// Replaces `records` with those of the block.
    pub fn unpack(
        &mut self,
        header: &Header,
        payload: &[u8],
        records: &mut Vec<Record>,
    ) -> Result<(), Damage> {
        records.clear();
        records.extend(self.unpack_compact(header, payload)?.records());
        Ok(())
    }

    pub fn unpack_compact(&mut self, header: &Header, payload: &[u8]) -> Result<Compact, Damage> {
        let count = header.count as usize;
        let mut payload = Input(payload);
        for column in &mut self.columns {
            let plain_len = payload.number()? as usize;
            let stored = payload.counted()?;
            if plain_len > buffer_len(count.min(MAX_RECORDS)) {
                return Err(Damage("a column is longer than its records can be"));
            }
            column.clear();
            column.reserve(plain_len);
            if stored.len() == plain_len {
                column.extend_from_slice(stored);
            } else if self.zstd.decompress(column, stored) != Ok(plain_len) {
                return Err(Damage("a column does not decompress"));
            }
        }
        let columns = self.columns.each_ref().map(Vec::as_slice);
        Compact::decode(columns, count, header.first_time, header.time_shift)
    }
}

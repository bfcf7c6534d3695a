//! The file's first bytes, and the frame around each block. All numbers are little-endian.

use crate::Damage;

pub const MAGIC: [u8; 12] = *b"\x89TMALLOC\r\n\x1a\n";
/// Raised only when older readers could misread a file. New kinds of block, note or record keep it.
pub const VERSION: u32 = 1;
/// The format version of a trace whose start is folded into the blocks that were still live.
pub const FOLDED_VERSION: u32 = 2;
pub const FILE_HEADER_LEN: usize = 16;

pub fn file_header() -> [u8; FILE_HEADER_LEN] {
    let mut bytes = [0; FILE_HEADER_LEN];
    bytes[..12].copy_from_slice(&MAGIC);
    bytes[12..].copy_from_slice(&VERSION.to_le_bytes());
    bytes
}

/// The version of the trace that starts with `bytes`, if it is one.
pub fn file_version(bytes: &[u8]) -> Option<u32> {
    Some(u32::from_le_bytes(*bytes.strip_prefix(&MAGIC)?.first_chunk()?))
}

pub const HEADER_LEN: usize = 64;
pub const MAX_PAYLOAD: usize = 16 << 20;
pub const KIND_RECORDS: u8 = 1;
pub const KIND_NOTE: u8 = 2;
pub const KIND_CENSUS: u8 = 3;
pub const KIND_SURVIVORS: u8 = 4;
pub const KIND_PAST: u8 = 5;
const BLOCK_MAGIC: [u8; 2] = *b"Tb";

/// One instant on both clocks. Two of them give the length of a tick.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Instant {
    pub ticks: u64,
    /// `CLOCK_MONOTONIC`.
    pub nanos: u64,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Header {
    pub kind: u8,
    pub time_shift: u8,
    /// The ring that the records passed through.
    pub lane: u32,
    pub count: u32,
    pub payload_len: u32,
    /// How many of the lane's records came before.
    pub sequence: u64,
    pub first_time: u64,
    /// With this block, the file holds every lane's records from before this time.
    pub horizon: u64,
    pub written: Instant,
    pub payload_checksum: u32,
}

impl Header {
    /// Frames `payload`, whose length and checksum replace those in `self`.
    pub fn seal(&self, payload: &[u8]) -> [u8; HEADER_LEN] {
        let fields: [&[u8]; 11] = [
            &BLOCK_MAGIC,
            &[self.kind, self.time_shift],
            &self.lane.to_le_bytes(),
            &self.count.to_le_bytes(),
            &(payload.len() as u32).to_le_bytes(),
            &self.sequence.to_le_bytes(),
            &self.first_time.to_le_bytes(),
            &self.horizon.to_le_bytes(),
            &self.written.ticks.to_le_bytes(),
            &self.written.nanos.to_le_bytes(),
            &crc32fast::hash(payload).to_le_bytes(),
        ];
        let mut bytes = [0; HEADER_LEN];
        let mut at = 0;
        for field in fields {
            bytes[at..][..field.len()].copy_from_slice(field);
            at += field.len();
        }
        let checksum = crc32fast::hash(&bytes[..at]);
        bytes[at..].copy_from_slice(&checksum.to_le_bytes());
        bytes
    }

    pub fn parse(bytes: &[u8; HEADER_LEN]) -> Result<Header, Damage> {
        let u32_at = |at: usize| u32::from_le_bytes(std::array::from_fn(|i| bytes[at + i]));
        let u64_at = |at: usize| u64::from_le_bytes(std::array::from_fn(|i| bytes[at + i]));
        if bytes[..2] != BLOCK_MAGIC || crc32fast::hash(&bytes[..60]) != u32_at(60) {
            return Err(Damage("a block's header fails its checksum"));
        }
        if u32_at(12) as usize > MAX_PAYLOAD {
            return Err(Damage("a block is larger than 16 MiB"));
        }
        Ok(Header {
            kind: bytes[2],
            time_shift: bytes[3],
            lane: u32_at(4),
            count: u32_at(8),
            payload_len: u32_at(12),
            sequence: u64_at(16),
            first_time: u64_at(24),
            horizon: u64_at(32),
            written: Instant { ticks: u64_at(40), nanos: u64_at(48) },
            payload_checksum: u32_at(56),
        })
    }

    pub fn verify(&self, payload: &[u8]) -> Result<(), Damage> {
        match crc32fast::hash(payload) == self.payload_checksum {
            true => Ok(()),
            false => Err(Damage("a block's contents fail their checksum")),
        }
    }
}

//! Decodes a census, and refuses one that would take unreasonable memory.

use std::ops::Range;

use super::{ADDRESS_LIMIT, Area, MAX_PIECE, MAX_RANGES, Part, Totals, Use};
use crate::Damage;
use crate::varint::{Input, unzigzag};

/// The largest size of all pieces together, when decompressed.
const MAX_PLAIN: usize = 64 << 20;
const MAX_AREAS: usize = 1 << 20;
const TOO_LARGE: Damage = Damage("a census is larger than the format allows");
const OUT_OF_RANGE: Damage = Damage("a census has an address or a size that no process can have");

/// One entry of a census's lists.
#[non_exhaustive]
pub enum Item<'a> {
    Area(Area<'a>),
    Range(Part, Range<u64>),
}

struct Piece<'a> {
    part: Option<Part>,
    plain_len: usize,
    stored: &'a [u8],
}

impl<'a> Piece<'a> {
    fn next(payload: &mut Input<'a>) -> Result<Piece<'a>, Damage> {
        let (code, plain_len) = payload.two_numbers()?;
        let part = Part::ALL.into_iter().find(|&part| part as u64 == code);
        Ok(Piece { part, plain_len: plain_len as usize, stored: payload.counted()? })
    }

    fn plain(&self, buffer: &'a mut Vec<u8>) -> Result<Input<'a>, Damage> {
        if self.plain_len > MAX_PIECE {
            return Err(TOO_LARGE);
        }
        if self.plain_len == self.stored.len() {
            return Ok(Input(self.stored));
        }
        buffer.resize(self.plain_len, 0);
        match zstd_safe::decompress(&mut buffer[..], self.stored) == Ok(self.plain_len) {
            true => Ok(Input(buffer)),
            false => Err(Damage("a census does not decompress")),
        }
    }
}

fn size(input: &mut Input) -> Result<u64, Damage> {
    Some(input.number()?).filter(|&size| size < ADDRESS_LIMIT).ok_or(OUT_OF_RANGE)
}

/// Reads only the first piece.
pub fn read_totals(payload: &[u8]) -> Result<Totals, Damage> {
    let (piece, mut buffer) = (Piece::next(&mut Input(payload))?, Vec::new());
    if piece.part != Some(Part::Totals) {
        return Err(Damage("a census does not start with its totals"));
    }
    let mut input = piece.plain(&mut buffer)?;
    let mut next = || size(&mut input);
    let totals = Totals {
        anonymous: next()?,
        file: next()?,
        shared: next()?,
        swapped: next()?,
        proportional: next()?.checked_sub(1),
        threads: next()?,
        tracer_anonymous: next()?,
        tracer_mapped: next()?,
        ..Totals::default()
    };
    let flags = next()?;
    Ok(Totals { has_cached: flags & 1 != 0, asked_for_huge_pages: flags & 2 != 0, ..totals })
}

/// Gives `visit` every entry of every list that this release knows.
pub fn read(payload: &[u8], mut visit: impl FnMut(Item)) -> Result<(), Damage> {
    let (mut payload, mut buffer) = (Input(payload), Vec::new());
    let (mut plain, mut ranges, mut areas) = (0, 0, 0);
    while !payload.0.is_empty() {
        let piece = Piece::next(&mut payload)?;
        let Some(part) = piece.part.filter(|&part| part != Part::Totals) else { continue };
        let mut input = piece.plain(&mut buffer)?;
        let (unit_log2, mut end) = (input.number()?.min(63), 0u64);
        while !input.0.is_empty() {
            let start = end.wrapping_add(unzigzag(input.number()?) as u64);
            end = start.saturating_add(input.number()?);
            if end >= ADDRESS_LIMIT >> unit_log2 {
                return Err(OUT_OF_RANGE);
            }
            let range = start << unit_log2..end << unit_log2;
            if part == Part::Areas {
                visit(Item::Area(area(range, &mut input)?));
                areas += 1;
            } else {
                visit(Item::Range(part, range));
                ranges += 1;
            }
        }
        plain += piece.plain_len;
        if plain > MAX_PLAIN || ranges > MAX_RANGES || areas > MAX_AREAS {
            return Err(TOO_LARGE);
        }
    }
    Ok(())
}

fn area<'a>(range: Range<u64>, input: &mut Input<'a>) -> Result<Area<'a>, Damage> {
    let code = input.number()?;
    let known = [Use::Heap, Use::Stack, Use::Data, Use::File, Use::Shared];
    let used_for = known.into_iter().find(|&it| it as u64 == code).unwrap_or(Use::Anonymous);
    let shared = size(input)?.min(range.end - range.start);
    Ok(Area { range, used_for, shared, name: input.counted()? })
}

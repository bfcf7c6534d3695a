//! Splits records into byte columns that zstd compresses well, and joins them again.
//!
//! | Column | One entry per | Entry |
//! |---|---|---|
//! | 0, steps | record | shape, then place |
//! | 1, addresses | place up to 7 | 1 + place bytes: the difference from the last one here, see [`fold`] |
//! | 2, runs | change of time | how many records had the time before |
//! | 3, times | change of time | the ticks that passed, shifted right by the block's `time_shift` |
//! | 4, shapes | shape 0 | op, alignment, pool, thread, size, slack |
//! | 5, stacks | shape 0 | zigzag of the stack id less the last one here |
//!
//! All but addresses are varints. A *shape* is all of a record but its time and address: 0 brings in
//! a new one, n repeats the n-th that was brought in. A *place* of 7 + d repeats the address of the
//! record d before. A loop thus gives the same bytes in every round, whatever its addresses. The
//! tests below hold a worked example.

use crate::varint::{Input, MAX_LEN, Output, unzigzag, zigzag};
use crate::{Damage, Record};

pub const COLUMNS: usize = 6;
/// The most records in one block.
pub const MAX_RECORDS: usize = 1 << 15;
/// The most bytes that one record adds to each column.
const WORST_CASE: [usize; COLUMNS] = [3 + 3, 8, 3, MAX_LEN, 2 + 2 + 3 + 5 + MAX_LEN + 5, 5];
pub const WORST_CASE_PER_RECORD: usize = 59;
/// Places up to this one are lengths of an entry in the addresses column.
const LAST_NEW_PLACE: u64 = 7;

const TABLE_BITS: u32 = 12;

/// Hash tables of where shapes and addresses were last seen. All zeros is a valid value.
pub struct Tables {
    /// The index of a record with this shape, plus one; and the shape's number.
    shapes: [(u16, u16); 1 << TABLE_BITS],
    /// The index of the last record with this address.
    addresses: [u16; 1 << TABLE_BITS],
}

impl Default for Tables {
    fn default() -> Self {
        Tables { shapes: [(0, 0); 1 << TABLE_BITS], addresses: [0; 1 << TABLE_BITS] }
    }
}

#[inline]
fn table_slot(key: u64) -> usize {
    (key.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (64 - TABLE_BITS)) as usize
}

/// The low bits that the records' times agree in, which need not be stored.
pub fn time_shift<'a>(mut records: impl Iterator<Item = &'a Record>) -> u8 {
    let first = records.next().map_or(0, |record| record.time);
    records.fold(0, |bits, record| bits | (record.time ^ first)).trailing_zeros().min(63) as u8
}

/// Encodes up to [`MAX_RECORDS`] records. `scratch` needs [`WORST_CASE_PER_RECORD`] bytes for each.
///
/// `None` if the times differ in the bits that `time_shift` would drop.
pub fn encode<'a>(
    records: &[Record],
    time_shift: u8,
    tables: &mut Tables,
    mut scratch: &'a mut [u8],
) -> Option<[&'a [u8]; COLUMNS]> {
    assert!(records.len() <= MAX_RECORDS);
    let [mut steps, mut addresses, mut runs, mut times, shapes, stacks] = WORST_CASE.map(|bytes| {
        let (column, rest) = std::mem::take(&mut scratch).split_at_mut(bytes * records.len());
        scratch = rest;
        Output::new(column)
    });
    tables.shapes.fill((0, 0));
    let mut new_shapes = NewShapes { shapes, stacks, count: 0, last_stack: 0 };
    let mut last_time = records.first().map_or(0, |record| record.time);
    let (mut last_address, mut run_start) = (0, 0);
    for (index, record) in records.iter().enumerate() {
        let shape = record.shape();
        let key = shape[0] ^ shape[1].rotate_left(17) ^ shape[2].rotate_right(24);
        let (seen_at, number) = &mut tables.shapes[table_slot(key)];
        if records
            .get(usize::from(*seen_at).wrapping_sub(1))
            .is_some_and(|seen| seen.shape() == shape)
        {
            steps.number((*number).into());
        } else {
            (*seen_at, *number) = (index as u16 + 1, new_shapes.add(record));
            steps.byte(0);
        }

        // Entries left from an earlier block do no harm, since a hit is checked.
        let seen_at = &mut tables.addresses[table_slot(record.address)];
        let seen = usize::from(std::mem::replace(seen_at, index as u16));
        if seen < index && records[seen].address == record.address {
            steps.number(LAST_NEW_PLACE + (index - seen) as u64);
        } else {
            let difference = fold(record.address.wrapping_sub(last_address));
            let place = (difference | 1).ilog2() / 8;
            steps.byte(place as u8);
            addresses.low_bytes(difference, place as usize + 1);
            last_address = record.address;
        }

        if record.time != last_time {
            runs.number((index - run_start) as u64);
            let passed = record.time.wrapping_sub(last_time);
            if passed.trailing_zeros() < time_shift.into() {
                return None;
            }
            times.number(passed >> time_shift);
            (last_time, run_start) = (record.time, index);
        }
    }
    Some([steps, addresses, runs, times, new_shapes.shapes, new_shapes.stacks].map(Output::finish))
}

struct NewShapes<'a> {
    shapes: Output<'a>,
    stacks: Output<'a>,
    count: u16,
    last_stack: u32,
}

impl NewShapes<'_> {
    /// Returns the shape's number.
    #[inline(never)]
    fn add(&mut self, record: &Record) -> u16 {
        let Record { op, align_log2, pool, thread, size, slack, stack, .. } = *record;
        for field in [op.into(), align_log2.into(), pool.into(), thread.into(), size, slack.into()]
        {
            self.shapes.number(field);
        }
        self.stacks.number(zigzag(i64::from(stack) - i64::from(self.last_stack)));
        self.last_stack = stack;
        self.count += 1;
        self.count
    }
}

/// Makes a difference of addresses small if it is small in size and a multiple of 16: its upper 60
/// bits, zigzagged, with its lower four above them.
#[inline]
fn fold(difference: u64) -> u64 {
    zigzag(difference as i64 >> 4) | difference << 60
}

#[inline]
fn unfold(folded: u64) -> u64 {
    (unzigzag(folded << 4 >> 4) << 4) as u64 | folded >> 60
}

/// Replaces `records` with the `count` records in `columns`.
pub fn decode(
    columns: [&[u8]; COLUMNS],
    count: usize,
    first_time: u64,
    time_shift: u8,
    records: &mut Vec<Record>,
) -> Result<(), Damage> {
    records.clear();
    if count > MAX_RECORDS || time_shift > 63 {
        return Err(Damage("a block is beyond the format's limits"));
    }
    records.reserve(count);
    let [mut steps, mut addresses, mut runs, mut times, mut shapes, mut stacks] =
        columns.map(Input);
    let mut known_shapes: Vec<Record> = Vec::new();
    let (mut time, mut last_address, mut last_stack) = (first_time, 0u64, 0u32);
    // The last run has no entry, and lasts to the end.
    let mut next_run = || if runs.0.is_empty() { Ok(u64::MAX) } else { runs.number() };
    let mut run = next_run()?;

    for index in 0..count {
        let shape = match steps.number()? {
            0 => {
                last_stack = last_stack.wrapping_add(unzigzag(stacks.number()?) as u32);
                let shape = Record { stack: last_stack, ..read_shape(&mut shapes)? };
                known_shapes.push(shape);
                shape
            }
            number => *known_shapes
                .get(number as usize - 1)
                .ok_or(Damage("a record repeats an unknown shape"))?,
        };
        let address = match steps.number()? {
            place @ ..=LAST_NEW_PLACE => {
                last_address =
                    last_address.wrapping_add(unfold(addresses.low_bytes(place as usize + 1)?));
                last_address
            }
            place => {
                let seen = records.get(index.wrapping_sub((place - LAST_NEW_PLACE) as usize));
                seen.ok_or(Damage("a record repeats an unknown address"))?.address
            }
        };
        if run == 0 {
            time = time.wrapping_add(times.number()? << time_shift);
            run = next_run()?;
        }
        run = run.saturating_sub(1);
        records.push(Record { time, address, ..shape });
    }
    Ok(())
}

fn read_shape(shapes: &mut Input) -> Result<Record, Damage> {
    Ok(Record {
        op: shapes.number()? as u8,
        align_log2: shapes.number()? as u8,
        pool: shapes.number()? as u16,
        thread: shapes.number()? as u32,
        size: shapes.number()?,
        slack: shapes.number()? as u32,
        ..Record::default()
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Op;

    #[test]
    fn worked_example() {
        let call =
            |time, op, address, size| Record { time, thread: 1, ..Record::new(op, address, size) };
        let records = [
            call(100, Op::Malloc, 0x100, 24),
            call(100, Op::Free, 0x100, 0),
            call(112, Op::Malloc, 0xe0, 24),
        ];
        let mut scratch = [0; 3 * WORST_CASE_PER_RECORD];
        assert_eq!(time_shift(records.iter()), 2);
        assert_eq!(encode(&records, 3, &mut Tables::default(), &mut scratch), None);
        let columns = encode(&records, 2, &mut Tables::default(), &mut scratch).unwrap();
        assert_eq!(columns[0], [0, 0, /**/ 0, 8, /**/ 1, 0]);
        assert_eq!(columns[1], [32, 3]);
        assert_eq!((columns[2], columns[3]), (&[2][..], &[3][..]));
        assert_eq!(columns[4], [1, 0, 0, 1, 24, 0, /**/ 9, 0, 0, 1, 0, 0]);
        assert_eq!(columns[5], [0, 0]);
    }

    #[test]
    fn worst_cases_add_up() {
        assert_eq!(WORST_CASE.iter().sum::<usize>(), WORST_CASE_PER_RECORD);
    }
}

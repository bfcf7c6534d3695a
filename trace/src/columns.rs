//! Splits records into byte columns that zstd compresses well, and joins them again.
//!
//! | Column | One entry per | Entry |
//! |---|---|---|
//! | 0, steps | record | shape, then place |
//! | 1, times | record | ticks since the previous record, shifted right by the block's `time_shift` |
//! | 2, addresses | place 0 | zigzag of the address less the last one in this column, rotated right by 4 |
//! | 3, shapes | shape 0 | op, alignment, pool, thread, size, slack |
//! | 4, stacks | shape 0 | zigzag of the stack id less the last one in this column |
//!
//! Every value is a varint. A *shape* is all of a record but its time and address: 0 brings in a
//! new one, n repeats the n-th that was brought in. A *place* is 0 for an address in column 2, or
//! d for the address of the record d before. A loop thus gives the same bytes in every round,
//! whatever its addresses. The tests below hold a worked example.

use crate::varint::{Input, MAX_LEN, Output, unzigzag, zigzag};
use crate::{Damage, Record};

pub const COLUMNS: usize = 5;
/// The most records in one block.
pub const MAX_RECORDS: usize = 1 << 15;
/// The most bytes that one record adds to each column.
const WORST_CASE: [usize; COLUMNS] = [3 + 3, MAX_LEN, MAX_LEN, 2 + 2 + 3 + 5 + MAX_LEN + 5, 5];
pub const WORST_CASE_PER_RECORD: usize = 58;

const TABLE_BITS: u32 = 13;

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

/// The low bits that all the records' times agree in, which need not be stored.
pub fn time_shift(records: &[Record]) -> u8 {
    let first = records.first().map_or(0, |record| record.time);
    let mut differing = 0;
    for record in records {
        differing |= record.time ^ first;
        if differing & 1 != 0 {
            break;
        }
    }
    differing.trailing_zeros().min(63) as u8
}

/// Encodes up to [`MAX_RECORDS`] records. `scratch` needs [`WORST_CASE_PER_RECORD`] bytes for each.
pub fn encode<'a>(
    records: &[Record],
    time_shift: u8,
    tables: &mut Tables,
    mut scratch: &'a mut [u8],
) -> [&'a [u8]; COLUMNS] {
    assert!(records.len() <= MAX_RECORDS);
    let [mut steps, mut times, mut addresses, mut shapes, mut stacks] = WORST_CASE.map(|bytes| {
        let (column, rest) = std::mem::take(&mut scratch).split_at_mut(bytes * records.len());
        scratch = rest;
        Output::new(column)
    });
    tables.shapes.fill((0, 0));
    let mut last_time = records.first().map_or(0, |record| record.time);
    let (mut last_address, mut last_stack, mut shape_count) = (0, 0, 0);

    for (index, record) in records.iter().enumerate() {
        let shape = record.shape();
        let key = shape[0] ^ shape[1].rotate_left(17) ^ shape[2].rotate_right(24);
        let (seen_at, number) = &mut tables.shapes[table_slot(key)];
        let seen = records.get(usize::from(*seen_at).wrapping_sub(1));
        if seen.is_some_and(|seen| seen.shape() == shape) {
            steps.number((*number).into());
        } else {
            shape_count += 1;
            (*seen_at, *number) = (index as u16 + 1, shape_count);
            steps.byte(0);
            shapes.number(record.op.into());
            shapes.number(record.align_log2.into());
            shapes.number(record.pool.into());
            shapes.number(record.thread.into());
            shapes.number(record.size);
            shapes.number(record.slack.into());
            stacks.number(zigzag(i64::from(record.stack) - last_stack));
            last_stack = record.stack.into();
        }

        // Entries left from an earlier block do no harm, since a hit is checked.
        let seen_at = &mut tables.addresses[table_slot(record.address)];
        let seen = usize::from(std::mem::replace(seen_at, index as u16));
        if seen < index && records[seen].address == record.address {
            steps.number((index - seen) as u64);
        } else {
            steps.byte(0);
            let difference = record.address.wrapping_sub(last_address).rotate_right(4);
            addresses.number(zigzag(spread_sign(difference)));
            last_address = record.address;
        }

        times.number(record.time.wrapping_sub(last_time) >> time_shift);
        last_time = record.time;
    }
    [steps, times, addresses, shapes, stacks].map(Output::finish)
}

/// Flips the four rotated-in bits of a negative difference, so that an aligned one stays small.
/// It is its own inverse.
#[inline]
fn spread_sign(rotated: u64) -> i64 {
    let negative = ((rotated << 4) as i64 >> 63) as u64;
    (rotated ^ (negative << 60)) as i64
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
    let [mut steps, mut times, mut addresses, mut shapes, mut stacks] = columns.map(Input);
    let mut known_shapes: Vec<Record> = Vec::new();
    let (mut time, mut last_address, mut last_stack) = (first_time, 0u64, 0u32);

    for index in 0..count {
        let mut record = match steps.number()? {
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
        record.address = match steps.number()? {
            0 => {
                let difference = spread_sign(unzigzag(addresses.number()?) as u64) as u64;
                last_address = last_address.wrapping_add(difference.rotate_left(4));
                last_address
            }
            distance => {
                let seen = records.get(index.wrapping_sub(distance as usize));
                seen.ok_or(Damage("a record repeats an unknown address"))?.address
            }
        };
        time = time.wrapping_add(times.number()? << time_shift);
        record.time = time;
        records.push(record);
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
            call(104, Op::Free, 0x100, 0),
            call(112, Op::Malloc, 0xe0, 24),
        ];
        let mut scratch = [0; 3 * WORST_CASE_PER_RECORD];
        assert_eq!(time_shift(&records), 2);
        let columns = encode(&records, 2, &mut Tables::default(), &mut scratch);
        assert_eq!(columns[0], [0, 0, /**/ 0, 1, /**/ 1, 0]);
        assert_eq!(columns[1], [0, 1, 2]);
        assert_eq!(columns[2], [32, 3]);
        assert_eq!(columns[3], [1, 0, 0, 1, 24, 0, /**/ 9, 0, 0, 1, 0, 0]);
        assert_eq!(columns[4], [0, 0]);
    }

    #[test]
    fn worst_cases_add_up() {
        assert_eq!(WORST_CASE.iter().sum::<usize>(), WORST_CASE_PER_RECORD);
    }
}

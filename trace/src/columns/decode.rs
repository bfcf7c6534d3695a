//! From columns to records.

use super::{COLUMNS, LAST_NEW_PLACE, MAX_RECORDS, unfold};
use crate::varint::{Input, unzigzag};
use crate::{Damage, Record};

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

//! From columns to records.

use super::{COLUMNS, LAST_NEW_PLACE, MAX_RECORDS, unfold};
use crate::varint::{Input, unzigzag};
use crate::{Damage, Record};

/// A block's records with each shape and time only once, in less than half the memory.
#[derive(Debug, Clone, Default)]
pub struct Compact {
    /// Their times and addresses mean nothing.
    pub shapes: Vec<Record>,
    pub times: Vec<u64>,
    pub entries: Vec<Entry>,
}

/// A record, with indexes in place of its shape and its time.
#[derive(Debug, Clone, Copy, Default)]
pub struct Entry {
    pub address: u64,
    pub shape: u32,
    pub time: u32,
}

impl Compact {
    pub fn of(records: &[Record]) -> Compact {
        let entry = |(index, record): (u32, &Record)| Entry {
            address: record.address,
            shape: index,
            time: index,
        };
        Compact {
            shapes: records.to_vec(),
            times: records.iter().map(|record| record.time).collect(),
            entries: (0..).zip(records).map(entry).collect(),
        }
    }

    pub fn records(&self) -> impl Iterator<Item = Record> {
        self.entries.iter().map(|entry| Record {
            time: self.times[entry.time as usize],
            address: entry.address,
            ..self.shapes[entry.shape as usize]
        })
    }

    /// The `count` records in `columns`.
    pub fn decode(
        columns: [&[u8]; COLUMNS],
        count: usize,
        first_time: u64,
        time_shift: u8,
    ) -> Result<Compact, Damage> {
        if count > MAX_RECORDS || time_shift > 63 {
            return Err(Damage("a block is beyond the format's limits"));
        }
        let [steps, addresses, runs, times, shapes, stacks] = columns.map(Input);
        let mut entries = vec![Entry::default(); count];
        let shape_count = read_steps(steps, addresses, &mut entries)?;
        Ok(Compact {
            shapes: read_shapes(shapes, stacks, shape_count)?,
            times: read_times([runs, times], first_time, time_shift, &mut entries)?,
            entries,
        })
    }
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
    records.extend(Compact::decode(columns, count, first_time, time_shift)?.records());
    Ok(())
}

/// Fills in shapes and addresses, and returns the number of shapes.
#[inline(never)]
fn read_steps(
    mut steps: Input,
    mut addresses: Input,
    entries: &mut [Entry],
) -> Result<u32, Damage> {
    let (mut shapes, mut last_address) = (0, 0u64);
    for index in 0..entries.len() {
        let (number, place) = steps.two_numbers()?;
        shapes += u64::from(number == 0);
        if number > shapes {
            return Err(Damage("a record repeats an unknown shape"));
        }
        let address = if place <= LAST_NEW_PLACE {
            let difference = unfold(addresses.low_bytes(place as usize + 1)?);
            last_address = last_address.wrapping_add(difference);
            last_address
        } else {
            let seen = entries[..index].get(index.wrapping_sub((place - LAST_NEW_PLACE) as usize));
            seen.ok_or(Damage("a record repeats an unknown address"))?.address
        };
        let shape = if number == 0 { shapes } else { number } as u32 - 1;
        entries[index] = Entry { address, shape, time: 0 };
    }
    Ok(shapes as u32)
}

fn read_shapes(mut shapes: Input, mut stacks: Input, count: u32) -> Result<Vec<Record>, Damage> {
    let (mut all, mut stack) = (Vec::with_capacity(count as usize), 0u32);
    for _ in 0..count {
        stack = stack.wrapping_add(unzigzag(stacks.number()?) as u32);
        all.push(Record {
            op: shapes.number()? as u8,
            align_log2: shapes.number()? as u8,
            pool: shapes.number()? as u16,
            thread: shapes.number()? as u32,
            size: shapes.number()?,
            slack: shapes.number()? as u32,
            stack,
            ..Record::default()
        });
    }
    Ok(all)
}

#[inline(never)]
fn read_times(
    [mut runs, mut passed]: [Input; 2],
    mut time: u64,
    shift: u8,
    entries: &mut [Entry],
) -> Result<Vec<u64>, Damage> {
    let mut times = Vec::with_capacity(1 + runs.0.len().min(entries.len()));
    times.push(time);
    // Marking where each run starts, and then counting, needs no branch on the length of a run.
    let mut start = 0usize;
    while !runs.0.is_empty() {
        let least = usize::from(times.len() > 1);
        start = start.saturating_add((runs.number()? as usize).max(least));
        let Some(first) = entries.get_mut(start) else { break };
        first.time = 1;
        time = time.wrapping_add(passed.number()? << shift);
        times.push(time);
    }
    let mut changes = 0;
    for entry in entries {
        changes += entry.time;
        entry.time = changes;
    }
    Ok(times)
}

//! From records to columns.
//!
//! This runs in the traced program for every call, and what it finds is hard to predict. So each
//! field has a small loop without branches, over a batch of records that stays in the cache. The
//! loops are not inlined, which leaves each one all the registers.

use super::{COLUMNS, LAST_NEW_PLACE, MAX_RECORDS, WORST_CASE, fold};
use crate::Record;
use crate::varint::{Output, Short, zigzag};

const TABLE_BITS: u32 = 12;
const TABLE_LEN: usize = 1 << TABLE_BITS;
const BATCH: usize = 1 << u8::BITS;

/// The index of a record with a shape, and the shape's number.
type ShapeTable = [(u16, Short); TABLE_LEN];
/// An address, above the index of the last record that had it.
type AddressTable = [u64; TABLE_LEN];
/// Larger addresses, which no block has, stay out of the table.
const ADDRESS_LIMIT: u64 = (1 << 48) - 16;
const NO_ADDRESS: u64 = ADDRESS_LIMIT << u16::BITS;

/// Hash tables of where shapes and addresses were last seen. All zeros is a valid value.
pub struct Tables {
    shapes: ShapeTable,
    addresses: AddressTable,
}

impl Default for Tables {
    fn default() -> Self {
        Tables { shapes: [(0, Short::ZERO); TABLE_LEN], addresses: [0; TABLE_LEN] }
    }
}

#[inline]
fn table_slot(key: u64) -> usize {
    (key.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (64 - TABLE_BITS)) as usize
}

/// Encodes up to [`MAX_RECORDS`] records. `scratch` needs [`super::WORST_CASE_PER_RECORD`] bytes
/// for each.
///
/// `None` if the times differ in the bits that `time_shift` would drop.
pub fn encode<'a>(
    records: &[Record],
    time_shift: u8,
    tables: &mut Tables,
    mut scratch: &'a mut [u8],
) -> Option<[&'a [u8]; COLUMNS]> {
    assert!(records.len() <= MAX_RECORDS);
    let [mut steps, addresses, runs, times, shapes, stacks] = WORST_CASE.map(|bytes| {
        let (column, rest) = std::mem::take(&mut scratch).split_at_mut(bytes * records.len());
        scratch = rest;
        Output::new(column)
    });
    tables.shapes.fill((u16::MAX, Short::ZERO));
    tables.addresses.fill(NO_ADDRESS);
    let last_time = records.first().map_or(0, |record| record.time);
    let mut shapes = Shapes { shapes, stacks, count: 0, last_stack: 0 };
    let mut places = Places { addresses, last_address: 0 };
    let mut times = Times { runs, times, last_time, run_start: 0, time_shift };
    let (mut shape_of, mut place_of) = ([Short::ZERO; BATCH], [0; BATCH]);
    for (batch, first) in records.chunks(BATCH).zip((0..).step_by(BATCH)) {
        let shape_of = &mut shape_of[..batch.len()];
        shapes.add(records, first, &mut tables.shapes, shape_of);
        places.add(batch, first, &mut tables.addresses, &mut place_of);
        times.add(batch, first)?;
        write_steps(&mut steps, shape_of, &place_of);
    }
    let columns = [steps, places.addresses, times.runs, times.times, shapes.shapes, shapes.stacks];
    Some(columns.map(Output::finish))
}

#[inline(never)]
fn write_steps(steps: &mut Output, shapes: &[Short], places: &[u16; BATCH]) {
    let pairs = || shapes.iter().zip(places);
    if pairs().fold(0, |bits, (shape, place)| bits | shape.bits() | place) < 0x80 {
        let room = steps.take(2 * shapes.len()).as_chunks_mut().0;
        for (bytes, (shape, place)) in room.iter_mut().zip(pairs()) {
            *bytes = (shape.bits() | place << 8).to_le_bytes();
        }
        return;
    }
    // Without stores that depend on each other, the compiler can take several records at a time.
    let (mut words, mut lens) = ([0; BATCH], [0; BATCH]);
    for ((word, len), (shape, &place)) in words.iter_mut().zip(&mut lens).zip(pairs()) {
        (*word, *len) = shape.followed_by(Short::new(place));
    }
    steps.write(|steps| {
        for (word, &len) in words.iter().zip(&lens[..shapes.len()]) {
            steps.first_of(word.to_le_bytes(), len.into());
        }
    });
}

/// The offsets in a batch of the records that need more work.
struct Picked {
    offsets: [u8; BATCH],
    count: usize,
}

impl Picked {
    const NONE: Picked = Picked { offsets: [0; BATCH], count: 0 };

    #[inline(always)]
    fn add_if(&mut self, wanted: bool, offset: usize) {
        self.offsets[self.count % BATCH] = offset as u8;
        self.count += usize::from(wanted);
    }

    #[inline(always)]
    fn offsets(&self) -> impl Iterator<Item = usize> {
        self.offsets[..self.count].iter().map(|&offset| offset.into())
    }
}

struct Shapes<'a> {
    shapes: Output<'a>,
    stacks: Output<'a>,
    count: u16,
    last_stack: u32,
}

impl Shapes<'_> {
    /// Fills `numbers` for the records from `first` on.
    #[inline(never)]
    fn add(
        &mut self,
        records: &[Record],
        first: usize,
        table: &mut ShapeTable,
        numbers: &mut [Short],
    ) {
        for ((record, number), index) in records[first..].iter().zip(numbers).zip(first..) {
            let [size, stack, kind] = record.shape();
            let entry = &mut table[table_slot(size.rotate_left(20) ^ stack ^ kind.rotate_left(8))];
            *number = entry.1;
            let differs = |[a, b, c]: [u64; 3]| (a ^ size) | (b ^ stack) | (c ^ kind) != 0;
            if records.get(usize::from(entry.0)).is_none_or(|seen| differs(seen.shape())) {
                *number = Short::ZERO;
                self.bring_in(record, index, entry);
            }
        }
    }

    #[cold]
    fn bring_in(&mut self, record: &Record, index: usize, entry: &mut (u16, Short)) {
        let Record { op, align_log2, pool, thread, size, slack, stack, .. } = *record;
        let fields = [op.into(), align_log2.into(), pool.into(), thread.into(), size, slack.into()];
        self.shapes.write(|shapes| fields.into_iter().for_each(|field| shapes.number(field)));
        self.stacks.number(zigzag(i64::from(stack) - i64::from(self.last_stack)));
        self.last_stack = stack;
        self.count += 1;
        if self.count <= Short::MAX {
            *entry = (index as u16, Short::new(self.count));
        }
    }
}

struct Places<'a> {
    addresses: Output<'a>,
    last_address: u64,
}

impl Places<'_> {
    #[inline(never)]
    fn add(
        &mut self,
        batch: &[Record],
        first: usize,
        table: &mut AddressTable,
        places: &mut [u16; BATCH],
    ) {
        let mut new = Picked::NONE;
        for (offset, (&Record { address, .. }, place)) in batch.iter().zip(&mut *places).enumerate()
        {
            let entry = (address << u16::BITS) + (first + offset) as u64;
            // Another address is at least as far away as the longest block is long.
            let distance = match address {
                ..ADDRESS_LIMIT => {
                    entry.wrapping_sub(std::mem::replace(&mut table[table_slot(address)], entry))
                }
                _ => u64::MAX,
            };
            *place = distance.wrapping_add(LAST_NEW_PLACE) as u16;
            new.add_if(distance > u64::from(Short::MAX) - LAST_NEW_PLACE, offset);
        }
        let mut last = self.last_address;
        self.addresses.write(|addresses| {
            for offset in new.offsets() {
                let address = batch[offset].address;
                let difference = fold(address.wrapping_sub(std::mem::replace(&mut last, address)));
                let place = (difference | 1).ilog2() / 8;
                places[offset] = place as u16;
                addresses.first_of(difference.to_le_bytes(), place as usize + 1);
            }
        });
        self.last_address = last;
    }
}

struct Times<'a> {
    runs: Output<'a>,
    times: Output<'a>,
    last_time: u64,
    run_start: usize,
    time_shift: u8,
}

impl Times<'_> {
    #[inline(never)]
    fn add(&mut self, batch: &[Record], first: usize) -> Option<()> {
        let (mut changes, mut last) = (Picked::NONE, self.last_time);
        for (offset, record) in batch.iter().enumerate() {
            changes.add_if(record.time != std::mem::replace(&mut last, record.time), offset);
        }

        // With the exact clock, every record has a time of its own.
        if changes.count == batch.len() {
            self.runs.number((first - self.run_start) as u64);
            self.runs.take(batch.len() - 1).fill(1);
            self.run_start = first + batch.len() - 1;
            return self.write_times(batch.iter());
        }
        let mut start = self.run_start;
        self.runs.write(|runs| {
            for index in changes.offsets().map(|offset| first + offset) {
                runs.number((index - std::mem::replace(&mut start, index)) as u64);
            }
        });
        self.run_start = start;
        self.write_times(changes.offsets().map(|offset| &batch[offset]))
    }

    #[inline(always)]
    fn write_times<'b>(&mut self, changes: impl Iterator<Item = &'b Record>) -> Option<()> {
        let (mut last, mut bits, shift) = (self.last_time, 0, self.time_shift);
        self.times.write(|times| {
            for record in changes {
                let passed = record.time.wrapping_sub(std::mem::replace(&mut last, record.time));
                bits |= passed;
                times.unpredictable_number(passed >> shift);
            }
        });
        self.last_time = last;
        (bits.trailing_zeros() >= shift.into()).then_some(())
    }
}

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

mod decode;
mod encode;

use crate::Record;
use crate::varint::{MAX_LEN, unzigzag, zigzag};

pub use decode::{Compact, Entry, decode};
pub use encode::{Tables, encode};

pub const COLUMNS: usize = 6;
/// The most records in one block.
pub const MAX_RECORDS: usize = 1 << 15;
/// The most bytes that one record adds to each column.
const WORST_CASE: [usize; COLUMNS] = [3 + 3, 8, 3, MAX_LEN, 2 + 2 + 3 + 5 + MAX_LEN + 5, 5];
pub const WORST_CASE_PER_RECORD: usize = 59;
/// Places up to this one are lengths of an entry in the addresses column.
const LAST_NEW_PLACE: u64 = 7;

/// The low bits that the records' times agree in, which need not be stored.
pub fn time_shift<'a>(mut records: impl Iterator<Item = &'a Record>) -> u8 {
    let first = records.next().map_or(0, |record| record.time);
    records.fold(0, |bits, record| bits | (record.time ^ first)).trailing_zeros().min(63) as u8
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

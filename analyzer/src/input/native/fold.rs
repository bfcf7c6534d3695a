//! Folds each call's records into one event.
//!
//! A block's events stay compact until they are used, since moving them between cores costs more
//! than decoding them.

use tracemalloc_trace::columns::{Compact, Entry};
use tracemalloc_trace::{Event, Op, Record};

use super::decode::Clock;
use super::view::View;
use crate::processor::prefetch;

/// The events of one block.
#[derive(Default)]
pub struct Decoded {
    /// The time of its first record, which orders the blocks. That record may be no event.
    pub start: u64,
    /// The index of each [`Op::ReallocFrom`]: the start of a realloc that took time, which is then
    /// the next event. Other threads may reuse its old block in between.
    slow_reallocs: Vec<usize>,
    /// Events but for their times and addresses.
    shapes: Vec<Event>,
    times: Vec<u64>,
    entries: Vec<Entry>,
}

/// Stands for every kind of record that is no part of a call.
const IGNORED: Op = Op::Frame;

impl Decoded {
    /// Leaves out the records after `last_tick`.
    pub fn new(records: Compact, clock: &Clock, last_tick: u64, view: View) -> Decoded {
        let Compact { shapes, mut times, mut entries } = records;
        entries.truncate(entries.partition_point(|entry| times[entry.time as usize] <= last_tick));
        times.iter_mut().for_each(|time| *time = clock.time(*time));
        let shape = |it: &Record| view.event(it).unwrap_or_else(|| Event::from_record(IGNORED, it));
        let mut decoded = Decoded {
            start: times.first().copied().unwrap_or(0),
            slow_reallocs: Vec::new(),
            shapes: shapes.iter().map(shape).collect(),
            times,
            entries,
        };
        decoded.fold(clock);
        decoded
    }

    /// Works in place, since a call has no more events than records.
    fn fold(&mut self, clock: &Clock) {
        let (mut read, mut written) = (0, 0);
        while read < self.entries.len() {
            // Most calls are one record, and a loop for those alone is much faster.
            let is_plain = |entry: &&Entry| self.shapes[entry.shape as usize].op < Op::ReallocFrom;
            let plain = self.entries[read..].iter().take_while(is_plain).count();
            self.entries.copy_within(read..read + plain, written);
            (read, written) = self.fold_one_call(read + plain, written + plain, clock);
        }
        self.entries.truncate(written);
    }

    /// Returns where to read and to write next.
    fn fold_one_call(&mut self, read: usize, mut written: usize, clock: &Clock) -> (usize, usize) {
        let (mut from, mut duration) = (None, 0);
        for index in read..self.entries.len() {
            let (entry, record) = (self.entries[index], self.event(self.entries[index]));
            match record.op {
                IGNORED => {}
                Op::Duration => duration = clock.span(record.address).min(u32::MAX.into()) as u32,
                Op::ReallocFrom => from = Some(entry),
                op => {
                    let from = from.filter(|_| op == Op::Realloc);
                    let old_address = from.map_or(0, |from| from.address);
                    let event = Event { duration, old_address, ..record };
                    let took_time = |from: &Entry| self.times[from.time as usize] < event.time;
                    if let Some(from) = from.filter(|from| took_time(from) && !event.failed()) {
                        self.slow_reallocs.push(written);
                        self.entries[written] = from;
                        written += 1;
                    }
                    self.entries[written] = Entry { shape: self.shapes.len() as u32, ..entry };
                    self.shapes.push(event);
                    return (index + 1, written + 1);
                }
            }
        }
        (self.entries.len(), written)
    }

    /// The memory that it takes, which records that are no events add to.
    pub fn bytes(&self) -> usize {
        fn bytes<T>(items: &Vec<T>) -> usize {
            items.capacity() * size_of::<T>()
        }
        bytes(&self.slow_reallocs) + bytes(&self.shapes) + bytes(&self.times) + bytes(&self.entries)
    }

    pub fn len(&self) -> usize {
        self.entries.len()
    }

    #[inline(always)]
    pub fn get(&self, index: usize) -> Option<Event> {
        Some(self.event(*self.entries.get(index)?))
    }

    #[inline(always)]
    fn event(&self, Entry { address, shape, time }: Entry) -> Event {
        Event { time: self.times[time as usize], address, ..self.shapes[shape as usize] }
    }

    /// Whether event `index` exists and is no later than `limit`.
    #[inline]
    pub fn is_due(&self, index: usize, limit: u64) -> bool {
        self.entries.get(index).is_some_and(|entry| self.times[entry.time as usize] <= limit)
    }

    /// Adds to `batch` up to `count` events from the `first` on, and returns how many. It stops
    /// after the time `limit`, and before a slow realloc.
    #[inline(never)]
    pub fn copy_to(&self, batch: &mut Vec<Event>, first: usize, count: usize, limit: u64) -> usize {
        let realloc = self.slow_reallocs.get(self.slow_reallocs.partition_point(|&at| at < first));
        let entries = &self.entries[first..(first + count).min(*realloc.unwrap_or(&self.len()))];
        let is_due = |entry: &Entry| self.times[entry.time as usize] <= limit;
        let entries = match entries.last().is_some_and(is_due) {
            true => entries,
            false => &entries[..entries.partition_point(is_due)],
        };
        batch.extend(entries.iter().map(|entry| {
            // Another core wrote the entries, so the next batch's take long to come.
            prefetch(std::ptr::from_ref(entry).wrapping_add(count).cast());
            self.event(*entry)
        }));
        entries.len()
    }

    #[cfg(test)]
    pub fn of_events(start: u64, events: &[Event]) -> Decoded {
        let records: Vec<Record> = events.iter().map(Event::to_record).collect();
        let Compact { times, entries, .. } = Compact::of(&records);
        let slow_reallocs = (0..events.len()).filter(|&at| events[at].op == Op::ReallocFrom);
        Decoded {
            start,
            slow_reallocs: slow_reallocs.collect(),
            shapes: events.to_vec(),
            times,
            entries,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn padding_is_no_event_but_counts_as_memory() {
        let mut records = vec![Record::default(); 1000];
        records.push(Record::new(Op::Malloc, 16, 1));
        let decoded = Decoded::new(
            Compact::of(&records),
            &Clock::between(Default::default()),
            u64::MAX,
            View::default(),
        );
        assert_eq!((decoded.len(), decoded.get(0).map(|event| event.address)), (1, Some(16)));
        assert!(decoded.bytes() > 1000 * size_of::<Event>());
    }
}

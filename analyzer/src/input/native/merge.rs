//! Merges the lanes' blocks by time, into an order in which no address is live twice.
//!
//! A free is stamped before the real call and an allocation after it, so time alone orders those.
//! A realloc does both. It takes its place at its end, or earlier if another thread gets memory
//! that it released.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::ops::{ControlFlow, Range};

use anyhow::{Result, bail};
use tracemalloc_trace::{Event, Op};

use super::fold::Decoded;
use crate::input::Sink;

/// Few enough to stay in the cache until they are used.
const BATCH: usize = 256;
/// Room for over 4,096 threads that each have a full block under way.
const MAX_OPEN_BYTES: usize = 4 << 30;

/// A block that the merge has reached and not finished.
#[derive(Default)]
struct Cursor {
    events: Decoded,
    next: usize,
}

#[derive(Default)]
struct Merger {
    cursors: Vec<Cursor>,
    free_cursors: Vec<usize>,
    /// The time of each cursor's next event, its block's number to break ties, and the cursor.
    queue: BinaryHeap<Reverse<(u64, usize, usize)>>,
    /// The old block of each realloc that has begun, and the cursor whose next event it is.
    reallocs: Vec<(Range<u64>, usize)>,
    open_bytes: usize,
    batch: Vec<Event>,
}

/// `blocks` come in order of their starts.
pub fn merge(
    blocks: &mut dyn Iterator<Item = Result<Decoded>>,
    total: usize,
    sink: &mut Sink,
) -> Result<()> {
    let mut merger = Merger::default();
    let mut blocks = blocks
        .enumerate()
        .filter(|(_, block)| !block.as_ref().is_ok_and(|block| block.len() == 0))
        .peekable();
    while let Some((number, block)) = blocks.next() {
        let block = block?;
        let done = number as f64 / total as f64;
        let limit = match blocks.peek() {
            Some((_, Ok(next))) => next.start,
            _ => u64::MAX,
        };
        merger.open(number, block)?;
        if merger.advance(limit, &mut |merger| merger.flush(sink, done)).is_break() {
            return Ok(());
        }
    }
    let _ = merger.flush(sink, 1.0);
    Ok(())
}

impl Merger {
    fn open(&mut self, number: usize, events: Decoded) -> Result<()> {
        self.open_bytes += events.bytes();
        if self.open_bytes > MAX_OPEN_BYTES {
            bail!("so many blocks overlap in time that merging them would take more than 4 GiB");
        }
        let cursor = self.free_cursors.pop().unwrap_or_else(|| {
            self.cursors.push(Cursor::default());
            self.cursors.len() - 1
        });
        self.queue.push(Reverse((events.get(0).map_or(0, |first| first.time), number, cursor)));
        self.cursors[cursor] = Cursor { events, next: 0 };
        Ok(())
    }

    fn flush(&mut self, sink: &mut Sink, done: f64) -> ControlFlow<()> {
        if !self.batch.is_empty() {
            sink(&self.batch, done)?;
            self.batch.clear();
        }
        ControlFlow::Continue(())
    }

    /// Emits every open event up to `limit`.
    fn advance(
        &mut self,
        limit: u64,
        flush: &mut dyn FnMut(&mut Self) -> ControlFlow<()>,
    ) -> ControlFlow<()> {
        let mut current = self.queue.pop();
        while let Some(Reverse((_, number, cursor))) = current {
            let Some(event) = self.cursors[cursor].events.get(self.cursors[cursor].next) else {
                self.open_bytes -= std::mem::take(&mut self.cursors[cursor]).events.bytes();
                self.free_cursors.push(cursor);
                current = self.queue.pop();
                continue;
            };
            let key = Reverse((event.time, number, cursor));
            if let Some(mut rival) = self.queue.peek_mut().filter(|rival| **rival > key) {
                current = Some(std::mem::replace(&mut *rival, key));
                continue;
            }
            if event.time > limit {
                self.queue.push(key);
                break;
            }
            self.cursors[cursor].next += 1;
            self.emit(event, cursor);
            self.emit_while_alone(cursor, limit);
            if self.batch.len() >= BATCH {
                flush(self)?;
            }
        }
        ControlFlow::Continue(())
    }

    /// Copies the cursor's events up to the next rival's, if that is far off.
    #[inline]
    fn emit_while_alone(&mut self, cursor: usize, limit: u64) {
        const FAR: usize = 16;
        let Cursor { events, next } = &mut self.cursors[cursor];
        let before_rival = self.queue.peek().map(|rival| rival.0.0.saturating_sub(1));
        let limit = limit.min(before_rival.unwrap_or(limit));
        if self.reallocs.is_empty() && events.is_due(*next + FAR, limit) {
            let room = BATCH.saturating_sub(self.batch.len());
            *next += events.copy_to(&mut self.batch, *next, room, limit);
        }
    }

    #[inline]
    fn emit(&mut self, event: Event, cursor: usize) {
        if event.op == Op::ReallocFrom {
            self.reallocs
                .push((event.address..event.address.saturating_add(event.size.max(1)), cursor));
        } else if self.reallocs.is_empty() {
            self.batch.push(event);
        } else {
            self.reallocs.retain(|realloc| realloc.1 != cursor);
            self.emit_after_its_reallocs(event);
        }
    }

    /// First emits each realloc whose old block `event` reuses, and those that they depend on.
    fn emit_after_its_reallocs(&mut self, event: Event) {
        let mut waiting = Vec::new();
        let mut next = Some(event);
        while let Some(candidate) = next {
            let reused = candidate.acquired().and_then(|start| {
                let end = start.saturating_add(candidate.size.max(1));
                self.reallocs.iter().position(|(old, _)| old.start < end && start < old.end)
            });
            next = match reused {
                Some(position) => {
                    waiting.push(candidate);
                    let cursor = &mut self.cursors[self.reallocs.swap_remove(position).1];
                    cursor.next += 1;
                    cursor
                        .events
                        .get(cursor.next - 1)
                        .map(|realloc| Event { time: event.time, ..realloc })
                }
                None => {
                    self.batch.push(candidate);
                    waiting.pop()
                }
            };
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Stands for a record that is no event.
    const PADDING: Op = Op::Frame;

    fn at(time: u64, op: Op, address: u64) -> Event {
        Event { time, ..Event::new(op, address, 16) }
    }

    fn merged(blocks: Vec<Vec<Event>>) -> Vec<(u64, u64)> {
        let mut order = Vec::new();
        let mut blocks = blocks.into_iter().map(|mut events| {
            let start = events[0].time;
            events.retain(|event| event.op != PADDING);
            Ok(Decoded::of_events(start, &events))
        });
        merge(&mut blocks, 1, &mut |batch, _| {
            order.extend(batch.iter().map(|event| (event.time, event.address)));
            ControlFlow::Continue(())
        })
        .unwrap();
        order
    }

    #[test]
    fn lanes_interleave_by_time_and_ties_keep_block_order() {
        let lane = |events: &[(u64, u64)]| {
            events.iter().map(|&(time, id)| at(time, Op::Malloc, id)).collect()
        };
        let blocks =
            vec![lane(&[(1, 1), (5, 4), (5, 5)]), lane(&[(2, 2), (3, 3), (9, 7)]), lane(&[(5, 6)])];
        assert_eq!(merged(blocks), [(1, 1), (2, 2), (3, 3), (5, 4), (5, 5), (5, 6), (9, 7)]);
    }

    #[test]
    fn a_block_that_starts_with_padding_does_not_hide_the_next() {
        let blocks = vec![
            vec![at(1, Op::Malloc, 1), at(5, Op::Malloc, 3)],
            vec![at(2, PADDING, 0), at(9, Op::Malloc, 4)],
            vec![at(3, Op::Malloc, 2)],
        ];
        assert_eq!(merged(blocks), [(1, 1), (3, 2), (5, 3), (9, 4)]);
    }

    #[test]
    fn a_chain_of_reallocs_moves_ahead_of_the_malloc_that_reuses_it() {
        let realloc = |start, old, end, new| {
            vec![
                at(start, Op::ReallocFrom, old),
                Event { old_address: old, ..at(end, Op::Realloc, new) },
            ]
        };
        let blocks = vec![
            realloc(1, 0x100, 9, 0x200),
            realloc(2, 0x300, 8, 0x100),
            realloc(3, 0x500, 7, 0x600),
            vec![at(4, Op::Malloc, 0x308)],
        ];
        assert_eq!(merged(blocks), [(4, 0x200), (4, 0x100), (4, 0x308), (7, 0x600)]);
    }
}

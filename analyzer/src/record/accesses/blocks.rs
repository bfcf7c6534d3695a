//! Turns the log's lines into events, giving each access to the block that it falls in.

use std::collections::{BTreeMap, HashMap};

use tracemalloc_trace::{Event, Op};

use super::log::Line;

#[derive(Default, Clone, Copy)]
struct Thread {
    /// In the trace; 0 before its first call.
    number: u32,
    /// How many calls of the allocator it is inside.
    depth: u32,
    /// The block that its next realloc resizes.
    resizing: u64,
}

#[derive(Default)]
pub struct Mapper {
    /// The end of each live block, by its start.
    blocks: BTreeMap<u64, u64>,
    running: (usize, Thread),
    /// By Valgrind's number.
    waiting: HashMap<usize, Thread>,
    pub accesses: u64,
}

impl Mapper {
    pub fn apply(&mut self, line: Line) -> Option<Event> {
        let thread = &mut self.running.1;
        match line {
            Line::Access(op, address, size) if thread.depth == 0 => {
                let (&start, _) =
                    self.blocks.range(..=address).next_back().filter(|block| address < *block.1)?;
                self.accesses += 1;
                return Some(Event { thread: thread.number.max(1), ..Event::new(op, start, size) });
            }
            Line::Access(..) | Line::Start(_) => {}
            Line::Enter => thread.depth += 1,
            Line::Leave => thread.depth = thread.depth.saturating_sub(1),
            Line::Thread(id) => {
                self.waiting.insert(self.running.0, *thread);
                self.running = (id, self.waiting.remove(&id).unwrap_or_default());
            }
            Line::Record(record) => match Op::from_code(record.op)? {
                Op::ReallocFrom => thread.resizing = record.address,
                // Under Valgrind, these measure Valgrind.
                Op::Rss | Op::RssPeak | Op::Duration => {}
                op => {
                    thread.number = record.thread;
                    let old_address =
                        if op == Op::Realloc { std::mem::take(&mut thread.resizing) } else { 0 };
                    let event = Event { old_address, ..Event::from_record(op, &record) };
                    event.released().map(|start| self.blocks.remove(&start));
                    self.blocks.extend(
                        event.acquired().map(|start| (start, start.saturating_add(event.size))),
                    );
                    return Some(event);
                }
            },
        }
        None
    }
}

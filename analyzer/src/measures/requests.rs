//! The calls with a number in place of each address, which a block keeps when it is resized.

use std::io;

use anyhow::Result;

use crate::heap_state::HeapState;
use crate::input::Trace;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Request {
    Allocate {
        id: u64,
        size: u64,
    },
    /// Never to size 0, which would read as a free.
    Resize {
        id: u64,
        size: u64,
    },
    Free {
        id: u64,
    },
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Counts {
    pub peak_live_bytes: u64,
    pub ids: u64,
    pub requests: u64,
}

/// Leaves out failed calls and frees of unknown blocks.
pub fn follow(trace: &Trace, mut visit: impl FnMut(Request) -> io::Result<()>) -> Result<Counts> {
    let (mut heap, mut counts) = (HeapState::new(&trace.meta), Counts::default());
    let mut take = |request| {
        counts.requests += 1;
        anyhow::Ok(visit(request)?)
    };
    let mut ids = Vec::new();
    trace.try_for_each(|event| {
        let step = heap.apply(event);
        counts.peak_live_bytes = counts.peak_live_bytes.max(heap.totals().live_requested);
        if let Some((block, _)) = step.displaced {
            take(Request::Free { id: ids[block.index()] })?;
        }
        let ended = step.ended.map(|(block, _)| ids[block.index()]);
        let Some(block) = step.begun else {
            return ended.map_or(Ok(()), |id| take(Request::Free { id }));
        };
        let (id, size) = (ended.unwrap_or(counts.ids), heap.block(block).requested);
        ids.resize(ids.len().max(block.index() + 1), 0);
        ids[block.index()] = id;
        match ended {
            Some(_) if size > 0 => return take(Request::Resize { id, size }),
            Some(_) => take(Request::Free { id })?,
            None => counts.ids += 1,
        }
        take(Request::Allocate { id, size })
    })?;
    Ok(counts)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Event, Op};

    #[test]
    fn a_block_keeps_its_number() {
        let realloc = |old_address, address, size| Event {
            old_address,
            ..Event::new(Op::Realloc, address, size)
        };
        let trace = Trace::of_events(vec![
            Event::new(Op::Malloc, 16, 10),
            realloc(16, 32, 20),
            Event::new(Op::Malloc, 0, 99),
            Event::new(Op::Free, 64, 0),
            realloc(32, 48, 0),
            Event::new(Op::Malloc, 48, 5),
        ]);
        let mut requests = Vec::new();
        let keep = |request| {
            requests.push(request);
            Ok(())
        };
        let counts = follow(&trace, keep).unwrap();
        let expected = [
            Request::Allocate { id: 0, size: 10 },
            Request::Resize { id: 0, size: 20 },
            Request::Free { id: 0 },
            Request::Allocate { id: 0, size: 0 },
            Request::Free { id: 0 },
            Request::Allocate { id: 1, size: 5 },
        ];
        assert_eq!(requests, expected);
        assert_eq!(counts, Counts { peak_live_bytes: 20, ids: 2, requests: 6 });
    }
}

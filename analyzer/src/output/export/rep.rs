//! The traces of the CS:APP malloc lab: `a ID SIZE`, `r ID SIZE` and `f ID` after four numbers.

use std::io::Write;

use anyhow::Result;

use crate::heap::HeapState;
use crate::input::Trace;

enum Request {
    Allocate(u64, u64),
    Resize(u64, u64),
    Free(u64),
}

/// Reads the trace twice, since the header counts what follows.
pub fn write(out: &mut dyn Write, trace: &Trace) -> Result<()> {
    let mut requests = 0u64;
    let (ids, peak_live) = follow(trace, |_| {
        requests += 1;
        Ok(())
    })?;
    writeln!(out, "{peak_live}\n{ids}\n{requests}\n1")?;
    follow(trace, |request| {
        Ok(match request {
            Request::Allocate(id, size) => writeln!(out, "a {id} {size}"),
            Request::Resize(id, size) => writeln!(out, "r {id} {size}"),
            Request::Free(id) => writeln!(out, "f {id}"),
        }?)
    })?;
    Ok(())
}

/// Leaves out failed calls and frees of unknown blocks. Returns the number of ids and the peak.
fn follow(trace: &Trace, mut take: impl FnMut(Request) -> Result<()>) -> Result<(u64, u64)> {
    let mut heap = HeapState::new(&trace.meta);
    let (mut ids, mut next_id, mut peak_live) = (Vec::new(), 0, 0);
    trace.try_for_each(|event| {
        let step = heap.apply(event);
        peak_live = heap.totals().live_requested.max(peak_live);
        if let Some((block, _)) = step.displaced {
            take(Request::Free(ids[block.index()]))?;
        }
        let ended = step.ended.map(|(block, _)| ids[block.index()]);
        let Some(block) = step.begun else {
            return ended.map_or(Ok(()), |id| take(Request::Free(id)));
        };
        ids.resize(ids.len().max(block.index() + 1), 0);
        ids[block.index()] = ended.unwrap_or(next_id);
        let size = heap.block(block).requested;
        match ended {
            // `r ID 0` would free the block.
            Some(id) if size == 0 => take(Request::Free(id)).and(take(Request::Allocate(id, 0))),
            Some(id) => take(Request::Resize(id, size)),
            None => {
                next_id += 1;
                take(Request::Allocate(next_id - 1, size))
            }
        }
    })?;
    Ok((next_id, peak_live))
}

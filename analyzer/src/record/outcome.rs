//! What a run has left on disk.

use std::ops::ControlFlow;
use std::path::{Path, PathBuf};

use anyhow::Result;

use crate::Op;
use crate::input::native::{is_same_run, traces_beside};
use crate::input::{Ending, Trace};

pub struct Outcome {
    /// The trace of the first process's last program.
    pub path: PathBuf,
    pub bytes: u64,
    pub has_allocations: bool,
    /// The file whose malloc hides ours, or empty.
    pub shadowed_by: String,
    /// The file with the last events, if the program did not exit.
    pub rings: Option<PathBuf>,
    pub other_traces: usize,
}

/// Looks where `pattern` points for the traces of the process that started at `since`, in seconds.
pub fn find(pattern: &Path, pid: u32, since: u64) -> Result<Option<Outcome>> {
    let traces: Vec<_> = traces_beside(pattern).collect();
    let own = traces
        .iter()
        .filter(|(_, process)| process.pid == u64::from(pid) && process.started >= since);
    // After an exec, the plain name goes to the later program. The times of the files decide only
    // if no file has that name, because an earlier program's trace can still be added to.
    let newest = own.max_by_key(|(path, _)| {
        (path == pattern, path.metadata().and_then(|file| file.modified()).ok())
    });
    let Some((path, process)) = newest else { return Ok(None) };

    let trace = Trace::open_any(path)?;
    let is_sample = trace.meta.sample().is_some();
    let mut has_allocations = trace.meta.past().is_some_and(|past| past.allocations > 0);
    trace.read(|batch| {
        // A sample of a small program may have no block, but its heap has grown.
        let is_sign = |op: Op| op.is_allocation() || op == Op::HeapChange && is_sample;
        has_allocations |= batch.iter().any(|event| is_sign(event.op));
        if has_allocations { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    })?;
    Ok(Some(Outcome {
        path: path.clone(),
        bytes: path.metadata()?.len(),
        has_allocations,
        shadowed_by: process.shadowed_by.clone(),
        rings: (trace.meta.ending == Ending::Unfinished)
            .then(|| path.with_file_name(&process.rings)),
        other_traces: traces.iter().filter(|(_, other)| is_same_run(process, other)).count(),
    }))
}

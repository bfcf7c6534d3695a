//! The traces of the CS:APP malloc lab: `a ID SIZE`, `r ID SIZE` and `f ID` after four numbers.

use std::io::Write;

use anyhow::Result;

use crate::input::Trace;
use crate::measures::requests::{self, Counts, Request};

/// Reads the trace twice, since the header counts what follows.
pub fn write(out: &mut dyn Write, trace: &Trace) -> Result<()> {
    let Counts { peak_live_bytes, ids, requests } = requests::follow(trace, |_| Ok(()))?;
    writeln!(out, "{peak_live_bytes}\n{ids}\n{requests}\n1")?;
    let write_request = |request| match request {
        Request::Allocate { id, size } => writeln!(out, "a {id} {size}"),
        Request::Resize { id, size } => writeln!(out, "r {id} {size}"),
        Request::Free { id } => writeln!(out, "f {id}"),
    };
    requests::follow(trace, write_request).map(drop)
}

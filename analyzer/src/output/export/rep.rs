//! The traces of the CS:APP malloc lab: `a ID SIZE`, `r ID SIZE` and `f ID` after four numbers.

use std::io::{self, Write};

use crate::measures::requests::{Counts, Request};

pub use crate::released::output_export_rep::*;

pub(crate) fn write_header(out: &mut dyn Write, counts: Counts) -> io::Result<()> {
    let Counts { peak_live_bytes, ids, requests } = counts;
    writeln!(out, "{peak_live_bytes}\n{ids}\n{requests}\n1")
}

pub(crate) fn write_request(out: &mut dyn Write, request: Request) -> io::Result<()> {
    match request {
        Request::Allocate { id, size } => writeln!(out, "a {id} {size}"),
        Request::Resize { id, size } => writeln!(out, "r {id} {size}"),
        Request::Free { id } => writeln!(out, "f {id}"),
    }
}

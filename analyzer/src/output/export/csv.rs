//! Calls and sites as CSV. A cell is empty where the trace cannot tell.

use std::io::{self, Write};

use anyhow::Result;
use foldhash::HashMap;

use crate::Op;
use crate::input::Trace;
use crate::measures::sites::{Entry, Listing};
use crate::measures::timeline::excerpt::{Excerpt, Filter};
use crate::output::csv::{Cell, text_field};
use crate::symbols::{NO_STACK, Symbols};

fn place(function: &str, file: Option<&str>, line: Option<u32>) -> String {
    let function = Cell((function != NO_STACK).then(|| text_field(function)));
    format!("{function},{},{}", Cell(file.map(text_field)), Cell(line))
}

pub fn write_sites(out: &mut dyn Write, listing: &Listing) -> io::Result<()> {
    writeln!(out, "function,file,line,module,bytes,count,live_bytes")?;
    listing.sites.iter().try_for_each(|Entry { site, .. }| {
        let place = place(&site.function, site.file.as_deref(), site.line);
        let module = Cell(site.module.as_deref().map(text_field));
        writeln!(out, "{place},{module},{},{},{}", site.bytes, site.count, site.live_bytes)
    })
}

/// One row for each call. A free has the size and the site of the block that it ends.
pub fn write_calls(out: &mut dyn Write, trace: &Trace, symbols: &Symbols) -> Result<()> {
    writeln!(
        out,
        "time_ns,thread,call,address,old_address,size,allocated,live_bytes,heap_bytes,function,file,line"
    )?;
    let calls = Op::ALL.iter().copied().filter(|&op| op.is_call() || op == Op::Inherited);
    let filter = Filter { ops: calls.collect(), ..Filter::default() };
    let mut places: HashMap<u32, String> = HashMap::default();
    Excerpt { filter, ..Excerpt::default() }.for_each(trace, |call, totals| {
        let place = call.stack.map_or(",,", |stack| {
            places.entry(stack).or_insert_with(|| {
                let site = symbols.site(stack);
                place(&site.function, site.file.as_deref(), site.line)
            })
        });
        writeln!(
            out,
            "{},{},{},{},{},{},{},{},{},{place}",
            Cell(call.time_ns),
            call.thread,
            call.op,
            Cell(call.address),
            Cell(call.old_address.filter(|old| old.0 != 0)),
            Cell(call.size),
            Cell(call.allocated),
            totals.live_requested,
            Cell(call.heap),
        )
    })
}

//! Calls and sites as CSV. A cell is empty where the trace cannot tell.

use std::fmt::Display;
use std::io::{self, Write};

use anyhow::Result;
use foldhash::HashMap;

use crate::Op;
use crate::heap::HeapState;
use crate::input::Trace;
use crate::measures::sites::{Entry, Listing};
use crate::measures::timeline::events::Address;
use crate::output::csv::text_field;
use crate::symbols::{NO_STACK, Symbols};

struct Cell<T>(Option<T>);

impl<T: Display> Display for Cell<T> {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        self.0.as_ref().map_or(Ok(()), |value| value.fmt(f))
    }
}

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
    let (has, mut heap) = (trace.meta.has, HeapState::new(&trace.meta));
    let mut places: HashMap<u32, String> = HashMap::default();
    trace.try_for_each(|event| {
        let step = heap.apply(event);
        if !event.op.is_call() && event.op != Op::Inherited {
            return Ok(());
        }
        let block = match event.op {
            Op::Free => step.ended.map(|(_, block)| block),
            _ => step.begun.map(|id| *heap.block(id)),
        };
        let size =
            if event.op == Op::Free { block.map(|it| it.requested) } else { Some(event.size) };
        let stack = if event.op == Op::Free { block.map(|it| it.stack) } else { Some(event.stack) };
        let place = stack.map_or(",,", |stack| {
            places.entry(stack).or_insert_with(|| {
                let site = symbols.site(stack);
                place(&site.function, site.file.as_deref(), site.line)
            })
        });
        Ok(writeln!(
            out,
            "{},{},{},{},{},{},{},{},{},{place}",
            Cell(has.time.then_some(event.time)),
            event.thread,
            event.op.name(),
            Address(event.address),
            Cell((event.old_address != 0).then_some(Address(event.old_address))),
            Cell(size),
            Cell(block.filter(|_| has.allocated).map(|block| block.allocated())),
            heap.totals().live_requested,
            Cell(has.heap_size.then(|| heap.totals().heap())),
        )?)
    })
}

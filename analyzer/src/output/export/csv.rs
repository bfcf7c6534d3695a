//! Calls and sites as CSV. A cell is empty where the trace cannot tell.

use std::io::{self, Write};

use foldhash::HashMap;

use crate::measures::sites::{Entry, Listing};
use crate::measures::timeline::events;
use crate::output::csv::{Cell, text_field};
use crate::symbols::{NO_STACK, Symbols};

pub use crate::released::output_export_csv::*;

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
pub(crate) struct CallRows<'a> {
    out: &'a mut dyn Write,
    symbols: &'a Symbols<'a>,
    /// Each stack's site, as CSV fields.
    places: HashMap<u32, String>,
}

impl<'a> CallRows<'a> {
    pub fn start(out: &'a mut dyn Write, symbols: &'a Symbols<'a>) -> io::Result<CallRows<'a>> {
        writeln!(
            out,
            "time_ns,thread,call,address,old_address,size,allocated,live_bytes,heap_bytes,function,file,line"
        )?;
        Ok(CallRows { out, symbols, places: HashMap::default() })
    }

    pub fn push(&mut self, call: &events::Entry, live_bytes: u64) -> io::Result<()> {
        let place = call.stack.map_or(",,", |stack| {
            self.places.entry(stack).or_insert_with(|| {
                let site = self.symbols.site(stack);
                place(&site.function, site.file.as_deref(), site.line)
            })
        });
        writeln!(
            self.out,
            "{},{},{},{},{},{},{},{live_bytes},{},{place}",
            Cell(call.time_ns),
            call.thread,
            call.op,
            Cell(call.address),
            Cell(call.old_address.filter(|old| old.0 != 0)),
            Cell(call.size),
            Cell(call.allocated),
            Cell(call.heap),
        )
    }
}

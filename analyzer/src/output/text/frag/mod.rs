//! The screen of `analyze frag`: facts first, and last what to do about them.

mod prose;
mod tables;

use std::io::{self, Write};

use super::paragraph;
use crate::answer::family::Family;
use crate::answer::frag::Frag;

/// `top` limits the sites, and the arenas where there are many.
pub fn write(out: &mut dyn Write, frag: &Frag, family: &Family, top: usize) -> io::Result<()> {
    let mut sections = vec![prose::heading(frag)];
    if frag.allocations > 0 || frag.summary.peak_live_bytes > 0 {
        sections.extend([tables::levels(frag), prose::measures(frag), tables::moments(frag)]);
        sections.extend([
            tables::latency(frag),
            tables::pools(frag, top),
            tables::sites(frag, top),
        ]);
    } else {
        sections.push(prose::outside(frag));
    }
    sections.extend([tables::failures(frag), prose::caveats(frag), prose::family(family)]);
    sections.push(paragraph(&frag.diagnosis.text));
    sections.retain(|section| !section.is_empty());
    out.write_all(sections.join("\n").as_bytes())
}

//! The screen of `analyze frag`: first what is wrong, then where the memory is, then the details.

mod processes;
mod prose;
mod sample;
mod tables;

use std::io::{self, Write};

use super::{memory, paragraph};
use crate::answer::family::Family;
use crate::answer::frag::{Frag, Judged};

pub(crate) use processes::table as processes;

/// `top` limits the sites, and the arenas where there are many. `why_command` is the
/// command line that tests cures for the same trace and moment.
pub(crate) fn write_judged(
    out: &mut dyn Write,
    (judged, why_command): (&Judged, &str),
    family: &Family,
    top: usize,
) -> io::Result<()> {
    let frag = &judged.frag;
    // Larger processes of the run come first, since this trace may be only a launcher's.
    let mut sections = vec![prose::family(family)];
    let sampled = judged.memory.as_ref().and_then(|memory| memory.sample.as_ref());
    sections.push(prose::heading(frag, sampled.map(|sample| sample.one_page_in)));
    sections.push(match judged.findings.is_empty() {
        true => paragraph(&frag.diagnosis.text),
        false => memory::findings(&judged.findings),
    });
    if let Some(estimated) = judged.memory.as_ref().zip(judged.estimates.as_ref()) {
        sections.extend(sample::sections(judged, estimated, top));
        return write_sections(out, sections);
    }
    match &judged.memory {
        Some(measured) => {
            sections.push(prose::account_title(judged, measured) + &memory::account(measured));
            sections.push(tables::users(judged, measured, top));
        }
        None => sections.push(prose::outside(frag)),
    }
    let pins_little = judged
        .memory
        .as_ref()
        .is_some_and(|it| it.parts_without_pools().pinned < it.rss_bytes / 100);
    let pins_little = pins_little && judged.memory_is_current;
    sections.extend(details(frag, if pins_little { 0 } else { top }, top));
    if judged.findings.iter().any(|finding| finding.is_the_allocators()) && !frag.is_snapshot() {
        let hint = format!("Nothing suggested here was tested. `{why_command}` tests cures.");
        sections.push(paragraph(&hint));
    }
    write_sections(out, sections)
}

/// The screen as version 0.1 had it: without the account, and with only the first finding.
pub fn write(out: &mut dyn Write, frag: &Frag, family: &Family, top: usize) -> io::Result<()> {
    let answer = paragraph(&frag.diagnosis.text);
    let first = [prose::family(family), prose::heading(frag, None), answer, prose::outside(frag)];
    write_sections(out, first.into_iter().chain(details(frag, top, top)).collect())
}

fn details(frag: &Frag, sites: usize, pools: usize) -> Vec<String> {
    let mut sections = vec![tables::failures(frag), prose::caveats(frag)];
    if frag.allocations > 0 || frag.summary.peak_live_bytes > 0 {
        sections.extend([tables::sites(frag, sites), tables::pools(frag, pools)]);
    }
    if frag.allocations > 0 {
        sections.extend([
            tables::levels(frag, false),
            tables::moments(frag),
            prose::measures(frag),
        ]);
        sections.push(tables::latency(frag));
    }
    sections
}

fn write_sections(out: &mut dyn Write, mut sections: Vec<String>) -> io::Result<()> {
    sections.retain(|section| !section.is_empty());
    out.write_all(sections.join("\n").as_bytes())
}

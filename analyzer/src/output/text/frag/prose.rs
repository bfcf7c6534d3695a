//! The parts of the screen that are sentences.

use crate::allocators::GLIBC;
use crate::answer::diagnosis::Kind;
use crate::answer::family::Family;
use crate::answer::findings::estimate::explain_outside;
use crate::answer::frag::{Frag, Judged, Program};
use crate::measures::account::Memory;
use crate::output::text::paragraph;
use crate::words::{
    bytes, command_title, count, counted, duration, file_name, or_unknown, percent, shell_word,
};

const MAX_COMMAND_WIDTH: usize = 40;

pub fn heading(frag: &Frag, one_page_in: Option<u64>) -> String {
    let time = frag.duration_ns.map(|nanos| format!(" in {}", duration(nanos))).unwrap_or_default();
    let cut = if frag.complete { "" } else { " (incomplete)" };
    let (allocations, frees) =
        (counted(frag.allocations, "allocation"), counted(frag.frees, "free"));
    let what = match one_page_in {
        Some(pages) => format!("a sample of 1 page in {pages}{time}"),
        None if frag.is_snapshot() => "a snapshot".into(),
        None => format!("{allocations} and {frees}{time}"),
    };
    paragraph(&format!("{}: {what}{cut}", title(&frag.program)))
        + &paragraph(&allocator(&frag.program))
}

fn title(program: &Program) -> String {
    let Some(line) = program.command.as_deref().and_then(command_title) else {
        return program.format.as_ref().map_or("trace".into(), |format| format!("{format} trace"));
    };
    match line.char_indices().nth(MAX_COMMAND_WIDTH) {
        Some((end, _)) => format!("{}…", &line[..end]),
        None => line,
    }
}

fn allocator(program: &Program) -> String {
    let name = match (program.allocator.as_deref(), &program.allocator_detail) {
        (Some(name), _) if name == GLIBC.name => {
            format!("glibc {}", program.glibc_version.as_deref().unwrap_or(""))
        }
        (Some(name), Some(detail)) => format!("{name} ({})", file_name(detail)),
        (name, _) => or_unknown(name, String::from),
    };
    let method = program.heap_method.as_ref().map(|method| format!(" Heap size: {method}."));
    format!("Allocator: {}.{}", name.trim_end(), method.unwrap_or_default())
}

pub fn measures(frag: &Frag) -> String {
    let (external, internal) = (&frag.summary.fragmentation, &frag.internal);
    let external = match external.peak_to_peak {
        Some(peak_to_peak) => format!(
            "Fragmentation: the heap's peak was {} above the peak of live bytes. Compared with the live bytes at the same time, the heap was {} on average, {} when they peaked, and {} when it peaked.",
            percent(peak_to_peak),
            or_unknown(external.average, larger),
            or_unknown(external.at_peak_live, larger),
            or_unknown(external.at_peak_heap, larger)
        ),
        None => "Fragmentation: unknown.".into(),
    };
    let internal = match internal.by_bytes {
        Some(by_bytes) => format!(
            "Rounding and headers add {} to all the bytes requested, and {} to the average request.",
            percent(by_bytes),
            or_unknown(internal.mean_per_allocation, percent)
        ),
        None => "Rounding and headers: unknown.".into(),
    };
    paragraph(&external) + &paragraph(&internal)
}

/// An excess of 0.05 is "5.0% larger", and one of 207 is "208 times as large".
fn larger(excess: f64) -> String {
    match excess < 9.0 {
        true => format!("{} larger", percent(excess)),
        false => format!("{} times as large", count((excess + 1.0).round() as u64)),
    }
}

pub fn account_title(judged: &Judged, memory: &Memory) -> String {
    paragraph(&format!("RSS was {}{}:", bytes(memory.rss_bytes), judged.when_measured(memory)))
}

pub fn outside(frag: &Frag) -> String {
    let unknown =
        "This trace does not say which pages were in RAM, so the parts of RSS are unknown.";
    let Some(outside) = &frag.outside_heap else { return paragraph(unknown) };
    let why = explain_outside(outside, frag.program.shadowed_by.as_deref().unwrap_or_default());
    let why = why.filter(|_| frag.diagnosis.kind != Kind::OutsideHeap);
    paragraph(&format!(
        "{unknown} Outside the heap, the process holds {} of code and files, and at least {} of other memory{}.",
        bytes(outside.file_bytes),
        bytes(outside.unexplained_bytes),
        why.map(|why| format!(": probably {why}")).unwrap_or_default()
    ))
}

/// What makes the numbers less than exact.
pub fn caveats(frag: &Frag) -> String {
    let mut text = String::new();
    if frag.paused {
        text += &paragraph(
            "Recording was paused. Blocks allocated meanwhile are missing from the live bytes and count as free, so the waste is overstated.",
        );
    }
    if frag.is_snapshot() && frag.summary.peak_live_bytes > 0 {
        text += &paragraph(
            "A snapshot does not know the sizes that were asked for, so live bytes include the rounding. It has no call stacks, so blocks are grouped by C++ class or by size.",
        );
    }
    if frag.program.heap_sampled {
        text +=
            &paragraph("The heap size below is sampled, so the figures that use it are estimates.");
    }
    if frag.unmatched_frees > 0 {
        let frees = counted(frag.unmatched_frees, "free");
        text += &paragraph(&format!("No live block matches {frees}; `analyze dump` marks each."));
    }
    if frag.missing_frees > 0 {
        let blocks = counted(frag.missing_frees, "block");
        text +=
            &paragraph(&format!("The trace lacks the free of {blocks} whose address was reused."));
    }
    text
}

pub fn family(family: &Family) -> String {
    let others = counted(family.count as u64, "other trace");
    let mut text = String::new();
    if family.larger_count > 0 {
        let larger = count(family.larger_count as u64);
        text += &paragraph(&format!("This run has {others}, {larger} with a larger heap:"));
        let mut table = crate::output::text::Table::new(&[">", "", ""]);
        for relative in &family.larger {
            let at_least = if relative.read_to_end { "" } else { "at least " };
            table.row([
                &format!("{at_least}{}", bytes(relative.peak_heap_bytes)),
                file_name(&relative.executable),
                &format!("analyze frag {}", shell_word(&relative.path)),
            ]);
        }
        text += &table.to_string();
    } else if let Some(largest) = &family.largest_unread {
        text += &paragraph(&format!(
            "This run has {others}. To save time, {} of them went unread or partly read, and may have a larger heap. The longest of those is {largest}.",
            count(family.unread_count as u64)
        ));
    }
    text
}

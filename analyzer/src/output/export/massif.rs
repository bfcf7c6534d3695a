//! The output of Valgrind's Massif, for ms_print and Massif Visualizer.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::io::{self, Write};
use std::rc::Rc;

use crate::input::Metadata;
use crate::measures::sites::history::Sample;
use crate::symbols::{Frame, Symbols};
use crate::words::{file_name, printable};

/// Massif's defaults: callers under 1% are summed up, and trees are cut at a depth of 30.
const THRESHOLD_DIVISOR: u64 = 100;
const MAX_DEPTH: usize = 30;

/// A stack from its site outwards, and its live bytes.
type Path = (Vec<Rc<Frame>>, u64);

pub fn write(
    out: &mut dyn Write,
    samples: &[Sample],
    symbols: &Symbols,
    meta: &Metadata,
) -> io::Result<()> {
    let command = if meta.process.command.is_empty() {
        "(unknown)".into()
    } else {
        meta.process.command.join(" ")
    };
    writeln!(out, "desc: (none)\ncmd: {}\ntime_unit: B", disarm(&command))?;
    for (number, sample) in samples.iter().enumerate() {
        let Sample { clock, live_bytes, rounding_bytes, .. } = *sample;
        writeln!(out, "#-----------\nsnapshot={number}\n#-----------\ntime={clock}")?;
        writeln!(
            out,
            "mem_heap_B={live_bytes}\nmem_heap_extra_B={rounding_bytes}\nmem_stacks_B=0"
        )?;
        let Some(stacks) = &sample.stacks else {
            writeln!(out, "heap_tree=empty")?;
            continue;
        };
        writeln!(out, "heap_tree={}", if sample.is_peak { "peak" } else { "detailed" })?;
        let paths: Vec<Path> =
            stacks.iter().map(|&(id, bytes)| (symbols.frames_from_site(id), bytes)).collect();
        let root = "(heap allocation functions) malloc/new/new[], --alloc-fns, etc.";
        write_node(
            out,
            root,
            &paths.iter().collect::<Vec<_>>(),
            0,
            live_bytes / THRESHOLD_DIVISOR,
        )?;
    }
    Ok(())
}

fn sum(paths: &[&Path]) -> u64 {
    paths.iter().fold(0, |sum, path| sum.saturating_add(path.1))
}

/// `paths` agree in their first `depth` frames.
fn write_node(
    out: &mut dyn Write,
    label: &str,
    paths: &[&Path],
    depth: usize,
    threshold: u64,
) -> io::Result<()> {
    let mut by_frame: BTreeMap<u32, Vec<&Path>> = BTreeMap::new();
    for path in paths.iter().filter(|path| depth < path.0.len().min(MAX_DEPTH)) {
        by_frame.entry(path.0[depth].id).or_default().push(path);
    }
    let (mut large, small): (Vec<_>, Vec<_>) =
        by_frame.into_values().partition(|it| sum(it) >= threshold);
    large.sort_by_cached_key(|paths| (Reverse(sum(paths)), describe(&paths[0].0[depth])));

    let children = large.len() + usize::from(!small.is_empty());
    writeln!(out, "{:depth$}n{children}: {} {label}", "", sum(paths))?;
    for paths in large {
        write_node(out, &describe(&paths[0].0[depth]), &paths, depth + 1, threshold)?;
    }
    let places = match small.len() {
        0 => return Ok(()),
        1 => "1 place,".into(),
        count => format!("{count} places, all"),
    };
    writeln!(
        out,
        "{:depth$} n0: {} in {places} below massif's threshold (1.00%)",
        "",
        sum(&small.concat())
    )
}

/// Frames that read the same are merged, so they have no one address.
fn describe(frame: &Frame) -> String {
    let place = match (&frame.file, frame.line) {
        (Some(file), Some(line)) => format!(" ({}:{line})", file_name(file)),
        _ if frame.module.is_empty() => String::new(),
        _ => format!(" (in {})", frame.module),
    };
    disarm(&format!("0x0: {}{place}", frame.function))
}

/// ms_print drops all that follows a `#`, and Rust's `{closure#0}` has one.
fn disarm(text: &str) -> String {
    printable(text).replace('#', "_")
}

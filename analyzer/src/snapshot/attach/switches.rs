//! Sends the process's calls through the tracer, or past it again.
//!
//! The tracer lists the words to change. We change them from outside while all threads stand
//! still, so recording starts at one moment, and no page's protection has to change. Each word
//! leads to a working function before and after, so a half-finished change does no harm.

use std::collections::HashMap;

use anyhow::{Context, Result};
use object::elf;

use crate::snapshot::image::{ADDRESS_LIMIT, Library, Live, Reader};

const MOST_SWITCHES: u64 = 256;

/// As in `preload/src/attach/switches.rs`.
#[derive(Clone, Copy)]
struct Switch {
    /// The address of the word to change. 0 means every word in the libraries' data that holds the
    /// old value.
    place: u64,
    off: u64,
    on: u64,
}

/// `table` is the tracer's list. The process must be stopped, and its mappings read since.
pub(super) fn turn(live: &Live, table: u64, on: bool) -> Result<()> {
    let reader = &mut Reader::new(live);
    let mut switches = Vec::new();
    for at in (0..MOST_SWITCHES).map(|index| table % ADDRESS_LIMIT + 24 * index) {
        let mut word = |offset| reader.word(at + offset).context("the tracer cannot be read");
        match (Switch { place: word(0)?, off: word(8)?, on: word(16)? }) {
            Switch { on: 0, .. } => break,
            switch => switches.push(switch),
        }
    }
    let change = |it: &Switch| if on { (it.off, it.on) } else { (it.on, it.off) };
    for switch in switches.iter().filter(|switch| switch.place != 0) {
        live.write(switch.place, &change(switch).1.to_ne_bytes())?;
    }

    // Of two names for one function, the first counts.
    let functions: HashMap<u64, u64> =
        switches.iter().rev().filter(|it| it.place == 0).map(change).collect();
    let bounds = functions.keys().min().zip(functions.keys().max()).map(|(low, high)| low..=high);
    let Some(bounds) = bounds else { return Ok(()) };
    for library in Library::all(live).iter().filter(|it| !it.name().starts_with(super::MEMORY_FILE))
    {
        for at in data_words(reader, library) {
            let word = reader.word(at).filter(|word| bounds.contains(&word));
            if let Some(new) = word.and_then(|word| functions.get(&word)) {
                live.write(at, &new.to_ne_bytes())?;
            }
        }
    }
    Ok(())
}

/// What the loader has filled in: the GOT, with or without RELRO, and pointers among the variables.
fn data_words(reader: &mut Reader, library: &Library) -> impl Iterator<Item = u64> + use<> {
    let (segments, whole) = (library.segments(reader).unwrap_or_default().1, library.range());
    let data =
        segments.into_iter().filter(|it| it.kind == elf::PT_LOAD && it.flags & elf::PF_W != 0);
    data.flat_map(move |it| {
        (it.range.start.max(whole.start).next_multiple_of(8)..it.range.end.min(whole.end))
            .step_by(8)
    })
}

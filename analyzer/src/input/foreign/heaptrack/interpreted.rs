//! What heaptrack writes by default: named stacks, and no addresses.
//!
//! A block is known only by its kind, a size and a stack. A free is taken to end the newest block
//! of its kind, which leaves every total exact.

use std::path::Path;

use anyhow::{Context, Result, bail};
use tracemalloc_trace::{Event, Op};

use super::{Fields, Shared, Spool, lossy, stack, unknown_line};
use crate::input::{Location, SourceFrame};

/// Each use of a string is a copy, so a small file could otherwise ask for any amount of memory.
const MAX_NAME_BYTES: usize = 1 << 30;

#[derive(Default)]
pub struct Interpreted {
    strings: Vec<String>,
    locations: Vec<Location>,
    kinds: Vec<Kind>,
    name_bytes: usize,
}

struct Kind {
    size: u64,
    stack: u32,
    live: u64,
}

impl Interpreted {
    pub fn read(
        &mut self,
        letter: u8,
        mut fields: Fields,
        shared: &Shared,
        spool: &mut Spool,
    ) -> Result<()> {
        match letter {
            b'+' | b'-' => {
                let number = fields.hex("allocation's number")?;
                let kind = self.kinds.get_mut(number as usize).with_context(|| {
                    format!("no earlier `a` line defines allocation {number:x}; are lines missing?")
                })?;
                kind.live += u64::from(letter == b'+');
                // With no block live, this is no block's address, and the free is unmatched.
                let address = ((number + 1) << 32) + kind.live;
                if letter == b'+' {
                    let event = Event::new(Op::Malloc, address, kind.size);
                    spool.event(Event { stack: kind.stack, time: shared.time, ..event })?;
                } else {
                    kind.live = kind.live.saturating_sub(1);
                    spool.free(address, shared.time)?;
                }
            }
            b'a' => {
                let (size, stack) = (fields.hex("size")?, stack(&mut fields, spool)?);
                self.kinds.push(Kind { size, stack, live: 0 });
            }
            b't' => {
                let location = numbered(&self.locations, &mut fields, 'i')?.copied();
                let caller = stack(&mut fields, spool)?;
                spool
                    .meta
                    .stacks
                    .push(caller, location.unwrap_or(Location { module: 0, address: 0 }));
            }
            b'i' => self.read_location(&mut fields, shared, spool)?,
            b's' => {
                let text = shared.string(&mut fields, |fields| std::mem::take(&mut fields.0))?;
                self.strings.push(lossy(text.trim_ascii()));
            }
            _ => return unknown_line(),
        }
        fields.end()
    }

    /// `i ADDRESS MODULE (FUNCTION FILE LINE)...`, with inlined functions first.
    fn read_location(
        &mut self,
        fields: &mut Fields,
        shared: &Shared,
        spool: &mut Spool,
    ) -> Result<()> {
        let address = shared.return_address(fields.hex("code address")?);
        let module = self.name(fields)?.map_or(0, |path| spool.module(Path::new(&path)));
        // Even without a name there is a frame: this runtime address must not be sought in a file.
        let mut frames = Vec::new();
        while !fields.is_empty() || frames.is_empty() {
            let (function, file) = (self.name(fields)?, self.name(fields)?);
            let line = if fields.is_empty() { 0 } else { fields.hex("line number")? };
            let line = u32::try_from(line).ok().filter(|&line| line != 0);
            let function = function.map(|name| without_parameters(&name).into());
            frames.push(SourceFrame { function, file, line });
        }
        let location = Location { module, address };
        spool.meta.stacks.names.insert(location, frames);
        self.locations.push(location);
        Ok(())
    }

    fn name(&mut self, fields: &mut Fields) -> Result<Option<String>> {
        if fields.is_empty() {
            return Ok(None);
        }
        let name = numbered(&self.strings, fields, 's')?.filter(|name| !name.is_empty());
        self.name_bytes += name.map_or(0, String::len);
        if self.name_bytes > MAX_NAME_BYTES {
            bail!("the frames' names pass the limit of 1 GiB; record with `heaptrack --raw`");
        }
        Ok(name.cloned())
    }
}

/// Reads a reference to the n-th line with this letter. 0 is none.
fn numbered<'a, T>(items: &'a [T], fields: &mut Fields, letter: char) -> Result<Option<&'a T>> {
    let number = fields.hex("reference")?;
    let item = |index| {
        items.get(index as usize).with_context(|| {
            format!("no earlier `{letter}` line has number {number:x}; are lines missing?")
        })
    };
    number.checked_sub(1).map(item).transpose()
}

/// heaptrack's C++ names have parameters. Ours have none, and sites are matched by name.
fn without_parameters(function: &str) -> &str {
    let name = function.split(" [clone ").next().unwrap_or(function);
    let name = name.trim_end_matches([' ', '&']).trim_end_matches(" const");
    let mut depth = 0;
    let opening = name.bytes().rposition(|byte| {
        depth += i32::from(byte == b')') - i32::from(byte == b'(');
        depth <= 0
    });
    match opening.and_then(|at| name.split_at_checked(at)) {
        Some((bare, rest)) if rest.starts_with('(') && rest.ends_with(')') => {
            if bare.is_empty() || bare.ends_with("operator") { name } else { bare }
        }
        _ => function,
    }
}

#[test]
fn only_a_final_parameter_list_is_dropped() {
    for (function, name) in [
        ("Map<void (*)(int)>::at(void (*)(int)) const [clone .cold]", "Map<void (*)(int)>::at"),
        ("run(int)::{lambda()#1}::operator()() &&", "run(int)::{lambda()#1}::operator()"),
        ("operator()", "operator()"),
        ("main", "main"),
        ("café", "café"),
    ] {
        assert_eq!(without_parameters(function), name);
    }
}

//! Python's frames: their names, and their places among the native ones.

use std::io::{self, Write};
use std::ops::Range;

use foldhash::{HashMap, HashSet};
use tracemalloc_trace::Writer;
use tracemalloc_trace::note::Note;
use tracemalloc_trace::python::{Address, FUNCTION_TOPIC, LOOP_TOPIC, MODULE, MODULE_PATH};

use super::{Location, SourceFrame, Stacks, lossy};

/// Far more than a tracer keeps, so that a damaged trace cannot make each walk slow.
const MAX_FRAMES: usize = 1024;

#[derive(Debug, Clone, Default)]
pub(super) struct Python {
    /// Each one's name and file, by its id.
    functions: HashMap<u32, SourceFrame>,
    /// The run-time addresses of the native function that runs Python code.
    pub main_loop: Option<Range<u64>>,
    /// The places that call that function. A compiler moves its rarely used parts outside
    /// `main_loop`, and a frame in such a part is recognised by its caller.
    loop_callers: HashSet<Location>,
}

impl Python {
    /// Ignores notes on other topics.
    pub fn apply(&mut self, note: &Note) {
        let number = |key| note.number(key).unwrap_or(0);
        if note.topic == LOOP_TOPIC.as_bytes() {
            self.main_loop = Some(number("start")..number("end"));
        } else if note.topic == FUNCTION_TOPIC.as_bytes() {
            let [function, file] = ["name", "file"].map(|key| note.text(key).map(lossy));
            self.functions.insert(number("id") as u32, SourceFrame { function, file, line: None });
        }
    }
}

impl Stacks {
    pub(crate) fn is_python(&self, location: Location) -> bool {
        self.modules.get(&location.module).is_some_and(|it| it.path.as_os_str() == MODULE_PATH)
    }

    pub(crate) fn has_python(&self) -> bool {
        self.modules.values().any(|module| module.path.as_os_str() == MODULE_PATH)
    }

    /// The Python frames of a stack, innermost first.
    pub(crate) fn python_frames(&self, id: u32) -> impl Iterator<Item = Location> {
        let all = self.steps(self.python_part(id).unwrap_or(id)).take(MAX_FRAMES);
        all.map(|step| step.0).filter(|&at| self.is_python(at) && is_shown(at))
    }

    /// Call it for each frame as it is added.
    #[inline]
    pub(super) fn note_python(&mut self, location: Location, caller: u32) {
        if self.python.main_loop.is_none() {
            return;
        }
        if location.module == MODULE {
            let (address, functions) = (Address(location.address), &self.python.functions);
            self.names.entry(location).or_insert_with(|| {
                let unnamed = || SourceFrame {
                    function: Some("(unnamed Python function)".into()),
                    ..SourceFrame::default()
                };
                let function = functions.get(&address.function()).cloned().unwrap_or_else(unnamed);
                vec![SourceFrame { line: Some(address.line()).filter(|&it| it > 0), ..function }]
            });
        } else if self.is_in_loop(location) {
            let call = self.split(caller).map(|caller| caller.0);
            self.python.loop_callers.extend(call);
        }
    }

    fn is_in_loop(&self, Location { module, address }: Location) -> bool {
        let (code, module) = (self.python.main_loop.as_ref(), self.modules.get(&module));
        code.zip(module).is_some_and(|(code, it)| code.contains(&it.bias.wrapping_add(address)))
    }

    /// In place of each native frame of the loop come the Python frames that it runs. Any that are
    /// left over come last.
    pub(super) fn interleave(&self, native: u32, python: u32) -> Vec<Location> {
        let mut python = self.steps(python).take(MAX_FRAMES).map(|step| step.0);
        let mut merged = Vec::new();
        for (location, caller) in self.steps(native).take(MAX_FRAMES) {
            let is_called_as_loop =
                || self.split(caller).is_some_and(|it| self.python.loop_callers.contains(&it.0));
            let before = merged.len();
            if self.is_in_loop(location) || is_called_as_loop() {
                for frame in python.by_ref() {
                    merged.extend(is_shown(frame).then_some(frame));
                    if Address(frame.address).is_entry() {
                        break;
                    }
                }
            }
            merged.extend((merged.len() == before).then_some(location));
        }
        merged.extend(python.filter(|&frame| is_shown(frame)));
        merged
    }

    /// The notes that a copy of these stacks needs besides their modules and frames.
    pub(crate) fn write_python(&self, writer: &mut Writer<impl Write>) -> io::Result<()> {
        let Some(Range { start, end }) = self.python.main_loop else { return Ok(()) };
        writer.note(LOOP_TOPIC, |note| _ = note.number("start", start).number("end", end))?;
        self.python.functions.iter().try_for_each(|(&id, SourceFrame { function, file, .. })| {
            writer.note(FUNCTION_TOPIC, |note| {
                note.number("id", id.into()).text("name", function.as_deref().unwrap_or_default());
                note.text("file", file.as_deref().unwrap_or_default());
            })
        })
    }
}

fn is_shown(frame: Location) -> bool {
    Address(frame.address).function() != Address::HIDDEN.function()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::input::Module;

    #[test]
    fn python_frames_replace_the_loop_even_in_its_moved_parts() {
        let mut stacks = Stacks::default();
        stacks.modules.insert(1, Module { bias: 1000, ..Module::default() });
        stacks.modules.insert(MODULE, Module { path: MODULE_PATH.into(), ..Module::default() });
        stacks.python.main_loop = Some(1100..1200);
        let mut chain = |module, addresses: &[u64]| {
            addresses.iter().fold(0, |id, &address| stacks.push(id, Location { module, address }))
        };
        let line = |function, is_entry| Address::of_line(function, 7).with_entry(is_entry).0;
        // 50 calls the loop, and 900 is a part of it that lies elsewhere.
        let native = chain(1, &[10, 50, 150, 20, 50, 900, 30]);
        let python = chain(MODULE, &[line(1, true), line(2, false), 0, line(3, true)]);
        let pair =
            stacks.push(native, Location { module: MODULE, address: Address::joining(python).0 });
        let expected = [30, line(3, true), 50, 20, line(2, false), line(1, true), 50, 10];
        assert!(stacks.walk(pair).map(|at| at.address).eq(expected));

        let mut copy = Stacks::default();
        let adopted = copy.adopt(&stacks, pair, &mut Default::default());
        let absorbed = copy.absorb(stacks)(pair);
        for id in [adopted, absorbed] {
            assert!(copy.walk(id).map(|at| at.address).eq(expected));
            assert!(copy.python_frames(id).all(|at| copy.names[&at][0].line == Some(7)));
        }
    }
}

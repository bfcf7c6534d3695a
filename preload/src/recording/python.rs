//! Puts a thread's Python frames into the tree of stacks, and the names of their functions into the
//! trace.
//!
//! Python's frames form stacks of their own. One more frame pairs such a stack with the native one,
//! and the analyzer interleaves the two.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Release};

use once_cell::race::OnceRef;
use tracemalloc_trace::python::{
    Address, FUNCTION_TOPIC, LOOP_TOPIC, MAX_FUNCTION, MODULE, MODULE_PATH,
};
use tracemalloc_unwind::{Host, MAX_DEPTH, ROOT, TRUNCATED};

use super::stacks::Stacks;
use super::{Lane, Session, Tracer};
use crate::python::{self, Cursor, Frame, Interpreter, Memory, Name};
use crate::sys::{SignalsBlocked, memory};

const FUNCTION_SLOTS: usize = 1 << 17;
const MAX_PROBES: usize = 256;
const LINE_SLOT_BITS: u32 = 9;

/// The hash of each function's name and file. Its id is its slot's index plus 1.
type Functions = [AtomicU64; FUNCTION_SLOTS];

pub(super) struct PythonStacks {
    interpreter: Interpreter,
    functions: OnceRef<'static, Functions>,
}

/// What one lane keeps between calls. All-zero bytes are a new one.
pub(super) struct Remembered {
    memory: Memory,
    cursor: Cursor,
    lines: [Line; 1 << LINE_SLOT_BITS],
    /// The frames of this call, innermost first.
    current: [Frame; MAX_DEPTH],
    /// Those of the last call, outermost first, each with its id.
    last: [(Frame, u32); MAX_DEPTH],
    last_len: usize,
    /// `last` is valid only for this generation of code and this root stack.
    last_basis: (u64, u32),
}

struct Line {
    frame: Frame,
    generation: u64,
    address: Address,
}

impl PythonStacks {
    pub fn start(tracer: &Tracer) -> Option<PythonStacks> {
        let interpreter = *tracer.python.as_ref()?.as_ref().ok()?;
        interpreter.watch_code();
        Some(PythonStacks { interpreter, functions: OnceRef::new() })
    }

    /// The id of `native` together with this thread's Python frames. `None` if it has none.
    #[inline(never)]
    pub fn join(&self, lane: &Lane, native: u32) -> Option<u32> {
        let (session, thread) = (lane.session, self.interpreter.thread_address()?);
        // SAFETY: the call has claimed the lane, and only that call uses the lane's memory.
        let known = unsafe { remembered(lane)?.as_mut() }?;
        let state = self.interpreter.thread_state(thread, &mut known.memory)?;
        let generation = python::generation();
        let room = &mut known.current[..session.stack_depth.min(MAX_DEPTH)];
        let (len, is_whole) = state.read(&mut known.memory, room);

        let root = if is_whole { ROOT } else { TRUNCATED };
        if std::mem::replace(&mut known.last_basis, (generation, root)) != (generation, root) {
            known.last_len = 0;
        }
        let pairs = known.current[..len].iter().rev().zip(&known.last[..known.last_len]);
        known.last_len = pairs.take_while(|(now, before)| **now == before.0).count();
        let mut id = known.last[..known.last_len].last().map_or(root, |last| last.1);
        while known.last_len < len {
            let frame = known.current[len - 1 - known.last_len];
            let address = self.address_of(frame, generation, known, session)?;
            id = session.stacks.unwinder.extend(id, address.0)?;
            known.last[known.last_len] = (frame, id);
            known.last_len += 1;
        }
        (len > 0).then(|| session.stacks.unwinder.extend(native, Address::joining(id).0))?
    }

    /// `None` if a function could not be defined just now.
    #[inline]
    fn address_of(
        &self,
        frame: Frame,
        generation: u64,
        known: &mut Remembered,
        session: &Session,
    ) -> Option<Address> {
        let mixed = (frame.code ^ frame.instruction() << 20).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        let line = &mut known.lines[mixed >> (usize::BITS - LINE_SLOT_BITS)];
        if (line.frame, line.generation) != (frame, generation) {
            let (functions, memory) = (self.functions(session)?, &mut known.memory);
            python::note_in_use(frame.code);
            let mut address = Address::HIDDEN;
            if let Some(code) = self.interpreter.code_of(frame, memory)
                && let Some(names) = code.names(memory)
            {
                let number = code.line(memory, &mut known.cursor, generation).unwrap_or(0);
                address = Address::of_line(function_id(functions, names, session)?, number);
            }
            *line = Line { frame, generation, address: address.with_entry(frame.is_entry()) };
        }
        Some(line.address)
    }

    /// The first use also describes Python's module.
    fn functions(&self, session: &Session) -> Option<&'static Functions> {
        if self.functions.get().is_none() {
            Stacks::exclusively(&mut || {
                let _ = self.functions.get_or_try_init(|| {
                    self.describe(session);
                    let pages = memory::private_pages(size_of::<Functions>(), false);
                    // SAFETY: the pages are zeroed, and are never freed.
                    pages.map(|pages| unsafe { pages.cast().as_ref() })
                });
            });
        }
        self.functions.get()
    }

    fn describe(&self, session: &Session) {
        session.write_note("module", |note| {
            note.number("id", MODULE.into()).text("path", MODULE_PATH);
            // Each process numbers its functions anew, so each has a module of its own.
            note.text("build_id", session.identity.trace_id.to_le_bytes());
        });
        let [start, end] = self.interpreter.main_loop.map(|address| address as u64);
        session.write_note(LOOP_TOPIC, |note| _ = note.number("start", start).number("end", end));
    }
}

#[inline]
fn remembered(lane: &Lane) -> Option<*mut Remembered> {
    if lane.python.get().is_null() {
        let _signals = SignalsBlocked::new();
        let pages = memory::private_pages(size_of::<Remembered>(), false).ok()?;
        lane.python.set(pages.as_ptr().cast());
    }
    Some(lane.python.get())
}

fn function_id(functions: &Functions, [name, file]: [Name; 2], session: &Session) -> Option<u32> {
    let hash = name.hash(file.hash(0)) | 1;
    let find = || {
        let slots = (0..MAX_PROBES).map(|probe| ((hash >> 8) as usize + probe) % FUNCTION_SLOTS);
        let mut slots = slots.map(|slot| (slot, functions[slot].load(Acquire)));
        slots.find(|&(_, holder)| holder == hash || holder == 0)
    };
    let mut found = find();
    if found.is_some_and(|(_, holder)| holder == 0) {
        Stacks::exclusively(&mut || {
            let Some((slot, 0)) = find() else { return };
            session.write_note(FUNCTION_TOPIC, |note| {
                note.number("id", slot as u64 + 1);
                note.text("name", &*name.encode()).text("file", &*file.encode());
            });
            functions[slot].store(hash, Release);
        });
        found = find();
    }
    found.map_or(Some(MAX_FUNCTION), |(slot, holder)| (holder != 0).then_some(slot as u32 + 1))
}

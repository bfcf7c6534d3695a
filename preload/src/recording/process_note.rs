//! The note that opens a trace.

use tracemalloc_trace::note::NoteWriter;

use super::Session;
use crate::allocator::{Allocator, with_allocator};
use crate::sys::{clock, file, memory, process};

pub fn describe_process(note: &mut NoteWriter, session: &Session, rings_name: &[u8]) {
    let Session { identity, tracer, .. } = session;
    note.number("id", identity.trace_id).number("run", tracer.tree.id).text("rings", rings_name);
    note.number("pid", identity.pid).number("process_start", identity.start);
    note.number("parent_pid", process::parent_id().into()).text("program", &*identity.program);
    note.number("started", clock::nanos(libc::CLOCK_REALTIME) / 1_000_000_000);
    if let Some((parent, tick)) = session.forked_from {
        note.number("forked_from", parent).number("forked_at", tick);
    }

    note.text("processor", std::env::consts::ARCH).number("page_size", memory::page() as u64);
    session.hints.write(note);

    let settings = &tracer.settings;
    settings.sample.inspect(|sample| sample.write(note));
    let features = [
        ("addresses", true),
        ("time", true),
        ("timing", settings.timing),
        ("stacks", settings.stack_depth > 0),
    ];
    for (feature, _) in features.into_iter().filter(|feature| feature.1) {
        note.text("has", feature);
    }
    with_allocator!(A => A::describe(note, settings));
    note.text("glibc", crate::glibc::version()).text("executable", &*tracer.executable);
    if let Some(library) = tracer.shadowed_by {
        note.text("shadowed_by", if library.is_empty() { &tracer.executable } else { library });
    }
    for variable in settings.tuning.split(|&byte| byte == 0).filter(|variable| !variable.is_empty())
    {
        note.text("variable", variable);
    }
    // A small size limit must still leave room for events.
    let command = file::read_small::<4096>(c"/proc/self/cmdline");
    let command = &command[..command.len().min(settings.max_size as usize / 8)];
    for argument in command.strip_suffix(&[0]).unwrap_or(command).split(|&byte| byte == 0) {
        note.text("argument", argument);
    }
}

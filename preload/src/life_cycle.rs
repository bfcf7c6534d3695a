//! Start-up, fork and exit.

use std::ffi::c_void;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use once_cell::race::OnceRef;

use crate::files::{self, Identity, ProcessTree};
use crate::glibc::attached::is_attached;
use crate::glibc::loader::Library;
use crate::python::Interpreter;
use crate::recording::scratch::{self, Scratch, on_own_stack};
use crate::recording::{
    CONSTRUCTED, Call, Heritage, LIVE, Occasion, Origin, SESSION, Session, Thread, Tracer,
    active_session, current_session, writer_thread,
};
use crate::settings::Settings;
use crate::sys::memory::{self, page};
use crate::sys::{SignalsBlocked, clock, file, process};
use crate::{allocator, glibc};

/// Whether this process or one that it was forked from has been set up.
static PROGRAM_STARTED: AtomicBool = AtomicBool::new(false);
/// Unset after start-up if there was no memory for it.
static TRACER: OnceRef<Tracer> = OnceRef::new();

/// Sets the process up on first use. `None` if this thread's calls are not to be recorded.
///
/// `resolve` runs once in a program, when the allocator has been chosen.
#[inline]
pub fn session(resolve: fn()) -> Option<&'static Session> {
    if !LIVE.started.load(Acquire) && !Thread::current().internal.get() {
        start(resolve);
    }
    active_session()
}

/// `None` before start-up, and if there was no memory for it.
pub fn tracer() -> Option<&'static Tracer> {
    TRACER.get()
}

/// Use it once the program has started. After that, only a forked child can still need setting up.
fn enter() -> Option<Call> {
    Call::enter(|| session(|| ()))
}

#[cold]
fn start(resolve: fn()) {
    let _signals = SignalsBlocked::new();
    LIVE.starting.hold(|| {
        if LIVE.started.load(Acquire) {
            return;
        }
        let thread = Thread::current();
        let call_in_progress = thread.lane.take().is_some_and(|lane| !lane.is_idle());
        let session = thread.internally(|| {
            if PROGRAM_STARTED.load(Relaxed) {
                return start_forked_child(TRACER.get()?, call_in_progress);
            }
            on_own_stack(|scratch| start_program(resolve, scratch))
                .unwrap_or_else(|| start_without_memory(resolve))
        });
        SESSION.store(
            session.map_or(std::ptr::null_mut(), |session| std::ptr::from_ref(session).cast_mut()),
            Release,
        );
        LIVE.epoch.store(session.map_or(0, |session| session.epoch), Release);
        LIVE.started.store(true, Release);
    });
}

fn set_up_allocator(settings: &mut Settings, resolve: fn()) {
    glibc::resolve();
    allocator::choose(settings);
    resolve();
}

#[inline(never)]
fn start_without_memory(resolve: fn()) -> Option<&'static Session> {
    set_up_allocator(&mut Settings::from_environment(), resolve);
    files::say(format_args!("cannot record: out of memory; the program runs untraced"));
    PROGRAM_STARTED.store(true, Relaxed);
    None
}

fn start_program(resolve: fn(), scratch: &mut Scratch) -> Option<&'static Session> {
    let mut settings = Settings::from_environment();
    set_up_allocator(&mut settings, resolve);
    // SAFETY: that is libc's function.
    unsafe { clock::choose(Library::libc().and_then(|libc| libc.function(c"clock_gettime"))) };
    files::note_stderr();
    crate::recording::create_thread_key();
    // SAFETY: `LIVE` is a whole page of zero-initialised data, and all zeros is its first state.
    // The handler stays loaded.
    unsafe {
        let wipes =
            memory::advise((&raw const LIVE) as usize, page(), libc::MADV_WIPEONFORK).is_ok();
        // An attached tracer needs no fork handler, as it records no child. It might also be
        // setting up from inside such a handler.
        if !(wipes && is_attached()) {
            libc::pthread_atfork(None, Some(after_fork_in_parent), Some(after_fork_in_child));
        }
    }

    let identity = Identity::of_this_process();
    let inherited = ProcessTree::inherited(&settings);
    let library = Library::ours();
    let is_new_run = inherited.is_none();
    let tracer = memory::leak(Tracer {
        tree: inherited.unwrap_or_else(|| ProcessTree::starting_here(identity.start)),
        python: (settings.python && settings.stack_depth > 0).then(Interpreter::find).flatten(),
        settings,
        executable: file::read_link(c"/proc/self/exe"),
        shadowed_by: Library::first_defining(c"malloc")
            .filter(|first| !first.is_ours())
            .map(|first| first.path),
        resident_code: library.map_or(0, make_resident),
        library,
        origin: Origin::here(),
    });
    let tracer = tracer.ok().map(|tracer| TRACER.get_or_init(|| tracer));
    PROGRAM_STARTED.store(true, Relaxed);
    let tracer = tracer?;

    let Tracer { settings, tree, .. } = tracer;
    let complaints =
        || settings.complaints.split(|&byte| byte == b'\n').filter(|line| !line.is_empty());
    for complaint in complaints().filter(|_| is_new_run) {
        files::say(format_args!("{}", crate::sys::Text::<1024>::of(complaint)));
    }
    let is_wanted =
        tree.id != 0 && (settings.children || tree.first == (identity.pid, identity.start));
    if !is_wanted || glibc::is_secure_execution() || is_attached() {
        return None;
    }
    let session = Session::start(tracer, identity, Heritage::none(), scratch)?;
    complaints().for_each(|complaint| {
        session.write_note("warning", |note| _ = note.text("text", complaint))
    });
    if session.valgrind_log {
        crate::recording::valgrind::log_start(session.identity.trace_id);
    }
    Some(session)
}

/// Faults in the whole library, so that its share of RSS is known.
fn make_resident(library: Library) -> usize {
    let segments = library.segments().filter(|segment| segment.1 & libc::PF_W == 0);
    let pages = segments
        .map(|(range, _)| range.start / page() * page()..range.end.next_multiple_of(page()));
    pages
        .filter(|pages| {
            // SAFETY: the advice only reads.
            unsafe { memory::advise(pages.start, pages.len(), libc::MADV_POPULATE_READ) }.is_ok()
        })
        .map(|pages| pages.len())
        .sum()
}

fn start_forked_child(tracer: &'static Tracer, call_in_progress: bool) -> Option<&'static Session> {
    memory::recover_after_fork();
    scratch::recover_after_fork();
    allocator::recover_after_fork();
    let parent = current_session()?;
    on_own_stack(|scratch| {
        let is_wanted = parent.is_recording() && tracer.settings.children;
        let heritage = parent.abandon(call_in_progress);
        tracer.library.map(make_resident);
        let start = || Session::start(tracer, Identity::of_this_process(), heritage, scratch);
        is_wanted.then(start)?.inspect(|session| session.take_census(Occasion::Fork, scratch))
    })?
}

extern "C" fn after_fork_in_parent() {
    if current_session().is_some_and(Session::may_lack_rights)
        && let Some(session) = own_session()
    {
        on_own_stack(|scratch| session.after_fork(scratch));
    }
}

/// Starts at once, since the child may soon lose the right to create files.
extern "C" fn after_fork_in_child() {
    // An emulator may accept the advice to wipe the page, and not follow it.
    if current_session().is_some_and(|session| session.identity.pid != u64::from(process::id())) {
        LIVE.started.store(false, Release);
        LIVE.epoch.store(0, Release);
    }
    begin_recording();
}

/// The part of start-up that may not run inside malloc.
fn begin_recording() {
    if let Some(call) = enter() {
        let session = call.session();
        call.cancel();
        if session.tracer.settings.writer_thread {
            writer_thread::start(session);
        }
    }
}

/// Runs as the library's constructor, after [`session`] has been called.
pub fn construct() {
    begin_recording();
    CONSTRUCTED.store(true, Relaxed);
    let Some(tracer) = TRACER.get().filter(|_| !glibc::is_secure_execution()) else { return };
    if ProcessTree::inherited(&tracer.settings).is_none() {
        let id = if current_session().is_some() { tracer.tree.id } else { 0 };
        on_own_stack(|_| ProcessTree { id, ..tracer.tree.clone() }.export(&tracer.settings));
    }
}

pub fn destruct() {
    extern "C" fn at_last(_: *mut c_void) {
        end_after(Call::sampling_allocator);
    }
    if !Thread::current().internally(|| glibc::after_all_destructors(at_last)) {
        at_last(std::ptr::null_mut());
    }
}

/// The session, unless this is a vfork child that borrows it, or a child that never used it.
pub fn own_session() -> Option<&'static Session> {
    current_session().filter(|session| {
        session.is_recording() && session.identity.pid == u64::from(process::id())
    })
}

/// Safe in a signal handler, as `_exit` has to be.
pub fn end_recording() {
    end_after(|call| call);
}

fn end_after(prepare: fn(Call) -> Call) {
    // If a signal handler forked here, the child would go on with its parent's session.
    let _signals = SignalsBlocked::new();
    let Some(session) = own_session().filter(|session| !session.has_ended()) else { return };
    match enter().map(prepare) {
        Some(call) => call.sample_and(|_, scratch| session.end(scratch)),
        None => _ = on_own_stack(|scratch| session.end(scratch)),
    }
}

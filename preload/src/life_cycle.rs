//! Start-up, fork and exit.

use std::ffi::c_void;
use std::sync::OnceLock;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicPtr, AtomicU32};

use crate::files::{self, Identity, Run};
use crate::glibc::loader::Library;
use crate::recording::scratch::{self, Scratch, on_own_stack};
use crate::recording::{Call, Heritage, Session, writer_thread};
use crate::settings::Settings;
use crate::sys::memory::{self, PAGE};
use crate::sys::{Lock, SignalsBlocked, clock, file, process};
use crate::thread::Thread;
use crate::{allocator, entry, glibc};

/// What is settled once for a program, and holds in its forked children too.
pub struct Tracer {
    pub settings: Settings,
    pub executable: file::Path,
    /// The library whose malloc comes before ours; empty for the program itself.
    pub shadowed_by: Option<&'static [u8]>,
    /// The bytes of this library's file that count towards RSS.
    pub resident_code: usize,
    /// A forked child cannot look it up: a thread of the parent may have held the loader's lock.
    library: Option<Library>,
    run: Run,
}

/// The kernel zeroes this page in a forked child, even if the fork runs no handlers.
#[repr(align(4096))]
pub struct Live {
    /// That of the session that is recording; 0 if none is.
    pub epoch: AtomicU32,
    /// Whether this process has been set up, to record or not.
    started: AtomicBool,
    starting: Lock,
}

pub static LIVE: Live =
    Live { epoch: AtomicU32::new(0), started: AtomicBool::new(false), starting: Lock::new() };
static TRACER: OnceLock<Option<&'static Tracer>> = OnceLock::new();
/// In a forked child that is not yet set up, the parent's.
static SESSION: AtomicPtr<Session> = AtomicPtr::new(std::ptr::null_mut());
static CONSTRUCTED: AtomicBool = AtomicBool::new(false);

fn current_session() -> Option<&'static Session> {
    // SAFETY: the pointer is null or to a session, and sessions are never freed.
    unsafe { SESSION.load(Acquire).as_ref() }
}

/// Whether every library that the allocator needs has been initialised.
pub fn is_constructed() -> bool {
    CONSTRUCTED.load(Relaxed)
}

/// Sets the process up on first use. `None` if this thread's calls are not to be recorded.
#[inline]
pub fn session() -> Option<&'static Session> {
    if Thread::current().internal.get() {
        return None;
    }
    if !LIVE.started.load(Acquire) {
        start();
    }
    current_session().filter(|session| session.is_recording())
}

#[cold]
fn start() {
    let _signals = SignalsBlocked::new();
    LIVE.starting.hold(|| {
        if LIVE.started.load(Acquire) {
            return;
        }
        let thread = Thread::current();
        let call_in_progress = thread.lane.take().is_some_and(|lane| !lane.is_idle());
        let session = thread.internally(|| match TRACER.get() {
            None => on_own_stack(start_program).unwrap_or_else(start_without_memory),
            Some(tracer) => start_forked_child((*tracer)?, call_in_progress),
        });
        SESSION.store(
            session.map_or(std::ptr::null_mut(), |session| std::ptr::from_ref(session).cast_mut()),
            Release,
        );
        LIVE.epoch.store(session.map_or(0, |session| session.epoch), Release);
        LIVE.started.store(true, Release);
    });
}

fn set_up_allocator(settings: &mut Settings) {
    allocator::choose(settings);
    entry::resolve();
}

#[inline(never)]
fn start_without_memory() -> Option<&'static Session> {
    set_up_allocator(&mut Settings::from_environment());
    files::say(format_args!("cannot record: out of memory; the program runs untraced"));
    TRACER.get_or_init(|| None);
    None
}

fn start_program(scratch: &mut Scratch) -> Option<&'static Session> {
    let mut settings = Settings::from_environment();
    set_up_allocator(&mut settings);
    clock::choose();
    files::note_stderr();
    crate::recording::create_thread_key();
    // SAFETY: `LIVE` is a whole page of zero-initialised data, and all zeros is its first state.
    // The handler stays loaded.
    unsafe {
        let _ = memory::advise((&raw const LIVE) as usize, PAGE, libc::MADV_WIPEONFORK);
        libc::pthread_atfork(None, None, Some(after_fork_in_child));
    }

    let identity = Identity::of_this_process();
    let inherited = Run::inherited(&settings);
    let library = Library::ours();
    let is_new_run = inherited.is_none();
    let tracer = memory::leak(Tracer {
        run: inherited.unwrap_or_else(|| Run::starting_here(identity.start)),
        settings,
        executable: file::read_link(c"/proc/self/exe"),
        shadowed_by: Library::first_defining(c"malloc")
            .filter(|first| !first.is_ours())
            .map(|first| first.path),
        resident_code: library.map_or(0, make_resident),
        library,
    });
    let tracer = (*TRACER.get_or_init(|| tracer.ok().map(|tracer| &*tracer)))?;

    let Tracer { settings, run, .. } = tracer;
    let complaints =
        || settings.complaints.split(|&byte| byte == b'\n').filter(|line| !line.is_empty());
    for complaint in complaints().filter(|_| is_new_run) {
        files::say(format_args!("{}", crate::sys::Text::<1024>::of(complaint)));
    }
    let is_wanted =
        run.id != 0 && (settings.children || run.first == (identity.pid, identity.start));
    if !is_wanted || glibc::is_secure_execution() {
        return None;
    }
    let session = Session::start(tracer, run, identity, Heritage::none(), scratch)?;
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
    let pages =
        segments.map(|(range, _)| range.start / PAGE * PAGE..range.end.next_multiple_of(PAGE));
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
        is_wanted.then(|| {
            Session::start(tracer, &tracer.run, Identity::of_this_process(), heritage, scratch)
        })?
    })?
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
    if let Some(call) = Call::enter() {
        let session = call.session();
        call.cancel();
        if session.tracer.settings.writer_thread {
            writer_thread::start(session);
        }
    }
}

extern "C" fn construct() {
    begin_recording();
    CONSTRUCTED.store(true, Relaxed);
    let Some(Some(tracer)) = TRACER.get().filter(|_| !glibc::is_secure_execution()) else { return };
    if Run::inherited(&tracer.settings).is_none() {
        let id = if current_session().is_some() { tracer.run.id } else { 0 };
        on_own_stack(|_| Run { id, ..tracer.run.clone() }.export(&tracer.settings));
    }
}

extern "C" fn destruct() {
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
    let Some(session) = own_session().filter(|session| !session.has_ended()) else { return };
    match Call::enter().map(prepare) {
        Some(call) => call.sample_and(|_, scratch| session.end(scratch)),
        None => _ = on_own_stack(|scratch| session.end(scratch)),
    }
}

#[used]
#[unsafe(link_section = ".init_array")]
static CONSTRUCT: extern "C" fn() = construct;

#[used]
#[unsafe(link_section = ".fini_array")]
static DESTRUCT: extern "C" fn() = destruct;

//! Records a process that was already running, for `analyze record --pid`.
//!
//! analyze loads this library and has one of the program's threads call [`attach`]. That only makes
//! a session ready. No call reaches it until analyze has turned the [`switches`].

mod switches;

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicPtr, AtomicU32};

use crate::files::{Identity, ProcessTree};
use crate::recording::scratch::{Scratch, on_own_stack};
use crate::recording::{Heritage, LIVE, Session, Tracer};
use crate::settings::Settings;
use crate::sys::{Errno, Result, memory, process};
use crate::{allocator, glibc, life_cycle};

const NO_MEMORY: Errno = Errno(libc::ENOMEM);

/// What analyze writes into the process. If this layout changes, the exported functions need new
/// names.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Request {
    /// 0 if glibc's malloc does not serve the program.
    main_arena: usize,
    /// The first version of glibc with the arena's layout.
    layout: usize,
    first_thread_pointer: usize,
    stack_depth: usize,
    timing: usize,
    max_size: u64,
}

static LAST_SESSION: AtomicPtr<Session> = AtomicPtr::new(std::ptr::null_mut());
static SESSIONS: AtomicU32 = AtomicU32::new(0);

/// The session of the previous attachment. One that was inherited through a fork does not count.
fn last_session() -> Option<&'static Session> {
    // SAFETY: the pointer is null or to a session, and sessions are never freed.
    let session = unsafe { LAST_SESSION.load(Acquire).as_ref() };
    session.filter(|session| session.identity.pid == u64::from(process::id()))
}

/// Gives the descriptors of the trace and of its rings. `resolve` is as for [`life_cycle::session`].
///
/// # Safety
///
/// The request must be true of this process, and the thread be outside malloc and the loader.
pub unsafe fn attach(request: Request, resolve: fn()) -> Result<[i32; 2]> {
    // SAFETY: as the caller promises.
    unsafe { glibc::attached::note_main_arena(request.main_arena, request.layout as u32) };
    life_cycle::session(resolve);
    let first = life_cycle::tracer().ok_or(NO_MEMORY)?;
    switches::list_functions();
    on_own_stack(|scratch| begin(first, request, scratch)).ok_or(NO_MEMORY)?
}

fn begin(first: &Tracer, request: Request, scratch: &mut Scratch) -> Result<[i32; 2]> {
    if let Some(last) = last_session() {
        if last.has_reader(scratch) {
            return Err(Errno(libc::EBUSY));
        }
        last.let_go(scratch);
    }
    let identity = Identity::of_this_process();
    let tracer = memory::leak(Tracer {
        settings: Settings {
            stack_depth: request.stack_depth.min(tracemalloc_unwind::MAX_DEPTH),
            timing: request.timing != 0,
            max_size: request.max_size,
            warning: first.settings.warning.clone(),
            ..Settings::from_environment()
        },
        executable: first.executable.clone(),
        shadowed_by: None,
        origin: first.origin.attached(request.first_thread_pointer),
        tree: ProcessTree::starting_here(identity.start),
        python: first.python.clone(),
        ..*first
    })?;
    allocator::forget_reports();
    let heritage = Heritage { epoch: SESSIONS.fetch_add(1, Relaxed), ..Heritage::none() };
    let session = Session::start(tracer, identity, heritage, scratch).ok_or(Errno(libc::EMFILE))?;
    LAST_SESSION.store(std::ptr::from_ref(session).cast_mut(), Release);
    LIVE.epoch.store(session.epoch, Release);
    switches::list_session(session);
    session.descriptors(scratch)
}

/// Call it only after analyze has turned the switches off.
pub fn detach() {
    if let Some(session) = last_session() {
        on_own_stack(|scratch| session.let_go(scratch));
    }
}

//! What the whole process shares. Start-up sets it, and calls read it.

use std::sync::atomic::Ordering::Acquire;
use std::sync::atomic::{AtomicBool, AtomicPtr, AtomicU32};

use super::{Origin, Session, Thread};
use crate::files::ProcessTree;
use crate::glibc::loader::Library;
use crate::processor::PageAligned;
use crate::python::{Interpreter, Refusal};
use crate::settings::Settings;
use crate::sys::{Lock, file};

/// What is settled once for a program, and holds in its forked children too.
pub struct Tracer {
    pub settings: Settings,
    pub executable: file::Path,
    /// The library whose malloc comes before ours; empty for the program itself.
    pub shadowed_by: Option<&'static [u8]>,
    /// The bytes of this library's file that count towards RSS.
    pub resident_code: usize,
    /// A forked child cannot look it up: a thread of the parent may have held the loader's lock.
    pub library: Option<Library>,
    /// `None` if the program has no Python, or its frames are not wanted.
    pub python: Option<Result<Interpreter, Refusal>>,
    pub origin: Origin,
    pub tree: ProcessTree,
}

/// The kernel zeroes this page in a forked child, even if the fork runs no handlers.
pub struct Live {
    /// That of the session that is recording; 0 if none is.
    pub epoch: AtomicU32,
    /// Whether this process has been set up, to record or not.
    pub started: AtomicBool,
    pub starting: Lock,
    _alone: PageAligned,
}

pub static LIVE: Live = Live {
    epoch: AtomicU32::new(0),
    started: AtomicBool::new(false),
    starting: Lock::new(),
    _alone: PageAligned,
};
/// In a forked child that is not yet set up, the parent's.
pub static SESSION: AtomicPtr<Session> = AtomicPtr::new(std::ptr::null_mut());
/// Whether every library that the allocator needs has been initialised.
pub static CONSTRUCTED: AtomicBool = AtomicBool::new(false);

pub fn current_session() -> Option<&'static Session> {
    // SAFETY: the pointer is null or to a session, and sessions are never freed.
    unsafe { SESSION.load(Acquire).as_ref() }
}

/// `None` if the process is not set up, or this thread's calls are not to be recorded.
#[inline]
pub fn active_session() -> Option<&'static Session> {
    let is_ready = !Thread::current().internal.get() && LIVE.started.load(Acquire);
    is_ready.then(current_session)?.filter(|session| session.is_recording())
}

//! Gives the unwinder what it needs, and puts the frames and modules that it finds into the trace.

use std::ptr::NonNull;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicPtr, compiler_fence};

use once_cell::race::OnceRef;
use tracemalloc_trace::{FRAME_LANE, Op, Record};
use tracemalloc_unwind::{Host, Module, Unwinder};

use super::scratch::{Scratch, on_own_stack};
use super::{Lane, Session, Thread};
use crate::processor::Caller;
use crate::sys::{Lock, file, memory};

const _: () = assert!(
    tracemalloc_unwind::FIRST_FRAME == tracemalloc_trace::FIRST_FRAME
        && tracemalloc_unwind::CUT == tracemalloc_trace::STACK_CUT
        && tracemalloc_unwind::TRUNCATED == tracemalloc_trace::STACK_TRUNCATED
        && tracemalloc_unwind::HOST_MODULE == tracemalloc_trace::python::MODULE
);

/// Whether a stack has passed through a JVM or Node, whose generated code has frame pointers.
static HAS_KNOWN_RUNTIME: AtomicBool = AtomicBool::new(false);

pub(super) struct Stacks {
    pub unwinder: Unwinder<Stacks>,
    /// Its holder is the producer of `lane`, and has lent `scratch`.
    lock: Lock,
    /// Stands in for the lock while the process has one thread. No one ever waits for it.
    held_briefly: AtomicBool,
    lane: OnceRef<'static, Lane>,
    scratch: AtomicPtr<Scratch>,
}

impl Stacks {
    pub fn new() -> Stacks {
        Stacks {
            unwinder: Unwinder::new(),
            lock: Lock::new(),
            held_briefly: AtomicBool::new(false),
            lane: OnceRef::new(),
            scratch: AtomicPtr::default(),
        }
    }

    pub fn lane(&self) -> Option<&'static Lane> {
        self.lane.get()
    }

    #[inline(always)]
    pub fn note_free(&self, block: usize) {
        self.unwinder.note_free(block);
    }
}

impl Lane {
    #[inline(always)]
    pub(super) fn capture_stack(&self, caller: Caller) -> u32 {
        let Session { stacks, stack_depth, python, .. } = self.session;
        if *stack_depth == 0 {
            return 0;
        }
        // SAFETY: the call is in progress, and it has claimed the lane, whose walker was reset for
        // this thread.
        let native = unsafe {
            stacks.unwinder.capture(&mut *self.walker.get(), caller.registers(), *stack_depth)
        };
        python.as_ref().and_then(|python| python.join(self, native)).unwrap_or(native)
    }
}

impl Host for Stacks {
    fn map(bytes: usize) -> Option<NonNull<u8>> {
        let _signals = crate::sys::SignalsBlocked::new();
        memory::private_pages(bytes, true).ok()
    }

    unsafe fn unmap(pages: NonNull<u8>, bytes: usize) {
        // SAFETY: the unwinder has finished with the pages.
        let _ = unsafe { memory::advise(pages.as_ptr() as usize, bytes, libc::MADV_DONTNEED) };
    }

    fn exclusively(work: &mut dyn FnMut()) {
        let Some(stacks) = available_stacks() else { return };
        on_own_stack(|scratch| {
            stacks.lock.hold(|| {
                stacks.scratch.store(scratch, Relaxed);
                work();
                stacks.scratch.store(std::ptr::null_mut(), Relaxed);
            });
        });
    }

    /// With other threads, signals must be blocked: a handler that never returns would stop them all.
    fn briefly(work: &mut dyn FnMut()) {
        let alone =
            |stacks: &&Stacks| crate::glibc::is_single_threaded() && stacks.lane().is_some();
        let Some(stacks) = available_stacks().filter(alone) else {
            return Stacks::exclusively(work);
        };
        stacks.held_briefly.store(true, Relaxed);
        compiler_fence(SeqCst);
        work();
        compiler_fence(SeqCst);
        stacks.held_briefly.store(false, Relaxed);
    }

    fn trusts_frame_pointers() -> bool {
        HAS_KNOWN_RUNTIME.load(Relaxed)
    }

    fn define_module(module: &Module) {
        let Some(session) = claimed_session() else { return };
        let path = match module.path {
            [] => session.tracer.executable.clone(),
            // The vDSO has a name and no file.
            path if !path.contains(&b'/') => file::Path::of(path),
            path => file::join(&file::current_directory(), path),
        };
        let stem = file::split_name(&path).1.split(|&byte| byte == b'.').next();
        if matches!(stem, Some(b"libjvm" | b"libnode" | b"node" | b"nodejs")) {
            HAS_KNOWN_RUNTIME.store(true, Relaxed);
        }
        session.write_note("module", |note| {
            note.number("id", module.id.into())
                .text("path", &*path)
                .text("build_id", module.build_id);
            note.number("bias", module.bias)
                .number("start", module.start)
                .number("end", module.end);
            if let Ok(stat) = file::stat_path(&path, true) {
                note.number("file_size", stat.st_size as u64)
                    .number("file_modified", stat.st_mtime as u64);
            }
        });
    }

    fn define_frame(parent: u32, module: u16, address: u64) {
        let Some(session) = claimed_session() else {
            return;
        };
        // A failure ends the recording.
        let new_lane = || session.new_lane(FRAME_LANE, 0, None).ok_or(());
        let Ok(lane) = session.stacks.lane.get_or_try_init(new_lane) else { return };
        lane.push(0, Record { pool: module, ..Record::new(Op::Frame, parent.into(), address) });
        if lane.publish() {
            // SAFETY: it is null, or this runs inside `exclusively`, which has lent its scratch.
            match unsafe { session.stacks.scratch.load(Relaxed).as_mut() } {
                Some(scratch) => lane.make_room(scratch),
                None => lane.make_room_now(),
            }
        }
    }
}

/// `None` in a signal handler that interrupted a definition, whose new stacks are then cut.
fn available_stacks() -> Option<&'static Stacks> {
    Some(&claimed_session()?.stacks).filter(|stacks| !stacks.held_briefly.load(Relaxed))
}

/// `None` if a fork interrupted this call, which must not define its parent's frames in the child.
fn claimed_session() -> Option<&'static Session> {
    let lane = Thread::current().lane.get().filter(|lane| !lane.is_idle())?;
    Some(lane.session).filter(|session| session.is_recording())
}

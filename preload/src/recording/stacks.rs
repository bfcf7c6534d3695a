//! Gives the unwinder what it needs, and puts the frames and modules that it finds into the trace.

use std::ptr::NonNull;
use std::sync::OnceLock;
use std::sync::atomic::AtomicPtr;
use std::sync::atomic::Ordering::Relaxed;

use tracemalloc_trace::{FRAME_LANE, Op, Record};
use tracemalloc_unwind::{Host, Module, Unwinder};

use super::scratch::{Scratch, on_own_stack};
use super::{Lane, Session};
use crate::life_cycle;
use crate::sys::{Lock, file, memory};
use crate::x86_64::Caller;

const _: () = assert!(
    tracemalloc_unwind::FIRST_FRAME == tracemalloc_trace::FIRST_FRAME
        && tracemalloc_unwind::CUT == tracemalloc_trace::STACK_CUT
        && tracemalloc_unwind::TRUNCATED == tracemalloc_trace::STACK_TRUNCATED
);

pub(super) struct Stacks {
    unwinder: Unwinder<Stacks>,
    /// Its holder is the producer of `lane`, and has lent `scratch`.
    lock: Lock,
    lane: OnceLock<Option<&'static Lane>>,
    scratch: AtomicPtr<Scratch>,
}

impl Stacks {
    pub fn new() -> Stacks {
        Stacks {
            unwinder: Unwinder::new(),
            lock: Lock::new(),
            lane: OnceLock::new(),
            scratch: AtomicPtr::default(),
        }
    }

    pub fn lane(&self) -> Option<&'static Lane> {
        *self.lane.get()?
    }

    #[inline(always)]
    pub fn note_free(&self, block: usize) {
        self.unwinder.note_free(block);
    }
}

impl Lane {
    #[inline(always)]
    pub(super) fn capture_stack(&self, caller: Caller) -> u32 {
        let Session { stacks, stack_depth, .. } = self.session;
        if *stack_depth == 0 {
            return 0;
        }
        // SAFETY: the call is in progress, and it has claimed the lane, whose walker was reset for
        // this thread.
        unsafe {
            stacks.unwinder.capture(&mut *self.walker.get(), caller.registers(), *stack_depth)
        }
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
        // A call that a fork interrupted must not define its parent's frames in the child's trace.
        let claimed = crate::thread::Thread::current().lane.get().filter(|lane| !lane.is_idle());
        let Some(session) =
            claimed.map(|lane| lane.session).filter(|session| session.is_recording())
        else {
            return;
        };
        on_own_stack(|scratch| {
            session.stacks.lock.hold(|| {
                session.stacks.scratch.store(scratch, Relaxed);
                work();
            });
        });
    }

    fn define_module(module: &Module) {
        let Some(session) = life_cycle::current_session() else { return };
        let path = match module.path {
            [] => session.tracer.executable.clone(),
            // The vDSO has a name and no file.
            path if !path.contains(&b'/') => file::Path::of(path),
            path => file::join(&file::current_directory(), path),
        };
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
        let Some(session) = life_cycle::current_session().filter(|session| session.is_recording())
        else {
            return;
        };
        let Some(lane) = session.stacks.lane.get_or_init(|| session.new_lane(FRAME_LANE, 0, None))
        else {
            return;
        };
        lane.push(0, Record { pool: module, ..Record::new(Op::Frame, parent.into(), address) });
        if lane.publish() {
            // SAFETY: this runs inside `exclusively`, which has lent its scratch for that long.
            lane.make_room(unsafe { &mut *session.stacks.scratch.load(Relaxed) });
        }
    }
}

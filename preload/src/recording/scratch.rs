//! A stack and buffers for the slow paths, which must not use a small thread's own stack.

use std::ptr::NonNull;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use tracemalloc_trace::Packer;

use crate::files::LARGEST_RING;
use crate::processor::call_on_stack;
use crate::sys::{ErrnoKept, Mutex, SignalsBlocked, memory, process};

const STACK_LEN: usize = 256 << 10;
const MAX_SCRATCHES: usize = 64;

/// Proof that signals are blocked and the stack is deep, and so that locks may be taken.
pub struct Scratch {
    /// The top of the stack and the start of the packer's memory. Only pages in use are resident.
    middle: NonNull<u8>,
    packer: Option<Packer<'static>>,
}

// SAFETY: the pages and the packer in them belong to no thread.
unsafe impl Send for Scratch {}

static SCRATCHES: [Mutex<Option<Scratch>>; MAX_SCRATCHES] =
    [const { Mutex::new(None) }; MAX_SCRATCHES];
static LIMIT: AtomicUsize = AtomicUsize::new(0);

impl Scratch {
    fn new() -> Option<Scratch> {
        let pages =
            memory::private_pages(STACK_LEN + Packer::words_needed(LARGEST_RING) * 8, false)
                .ok()?;
        // SAFETY: the pages are that long.
        Some(Scratch { middle: unsafe { pages.add(STACK_LEN) }, packer: None })
    }

    pub fn packer(&mut self) -> Option<&mut Packer<'static>> {
        if self.packer.is_none() {
            let words = Packer::words_needed(LARGEST_RING);
            // SAFETY: the memory is that long, is never unmapped, and this scratch alone has it.
            let memory =
                unsafe { std::slice::from_raw_parts_mut(self.middle.as_ptr().cast(), words) };
            self.packer = Packer::new(memory, LARGEST_RING);
        }
        self.packer.as_mut()
    }
}

/// Runs `work` with signals blocked and errno kept. `None` if there is no memory for it.
///
/// It must not be nested: all scratches could be taken by threads that wait for a second.
pub fn on_own_stack<T>(work: impl FnOnce(&mut Scratch) -> T) -> Option<T> {
    let (mut work, mut result) = (Some(work), None);
    run(&mut |scratch| result = work.take().map(|work| work(scratch)));
    result
}

#[inline(never)]
fn run(work: &mut dyn FnMut(&mut Scratch)) {
    let _signals = SignalsBlocked::new();
    let _errno = ErrnoKept::new();
    if LIMIT.load(Relaxed) == 0 {
        LIMIT.store(process::processors().min(MAX_SCRATCHES - 1) + 1, Relaxed);
    }
    let scratches = &SCRATCHES[..LIMIT.load(Relaxed)];
    if !scratches.iter().any(|scratch| scratch.try_with(|slot| run_in(slot, work)) == Some(true)) {
        let spread = crate::glibc::thread_id() as usize % scratches.len();
        // Without memory for another scratch, wait for the first, which start-up has made.
        let _ =
            [spread, 0].into_iter().any(|index| scratches[index].with(|slot| run_in(slot, work)));
    }
}

fn run_in(slot: &mut Option<Scratch>, work: &mut dyn FnMut(&mut Scratch)) -> bool {
    extern "C" fn enter(task: *mut u8) {
        // SAFETY: `task` points to the closure below, which outlives this call.
        unsafe { (*task.cast::<&mut dyn FnMut()>())() }
    }
    if slot.is_none() {
        *slot = Scratch::new();
    }
    let Some(scratch) = slot else { return false };
    let top = scratch.middle.as_ptr();
    let mut task: &mut dyn FnMut() = &mut || work(scratch);
    // SAFETY: the stack is ours while the slot is, and its top is page aligned.
    unsafe { call_on_stack((&raw mut task).cast(), enter, top) };
    true
}

/// Threads of the parent may have held any of them, halfway through a change.
pub fn recover_after_fork() {
    for scratch in SCRATCHES.iter().filter(|scratch| scratch.try_with(|_| ()).is_none()) {
        scratch.reset_lock();
        scratch.with(|slot| *slot = None);
    }
}

//! A stack and buffers for the slow paths, which must not use a small thread's own stack.

use std::ptr::NonNull;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use tracemalloc_trace::Packer;

use super::LARGEST_RING;
use crate::sys::{ErrnoKept, Mutex, SignalsBlocked, memory, process};
use crate::x86_64::call_on_stack;

const STACK_LEN: usize = 256 << 10;
const MAX_SCRATCHES: usize = 64;

/// A stack, and above it a packer's memory. Only the pages in use are resident.
struct Memory(Option<NonNull<u8>>);

// SAFETY: the pages belong to no thread.
unsafe impl Send for Memory {}

static SCRATCHES: [Mutex<Memory>; MAX_SCRATCHES] =
    [const { Mutex::new(Memory(None)) }; MAX_SCRATCHES];
static LIMIT: AtomicUsize = AtomicUsize::new(0);

/// Proof that signals are blocked and the stack is deep, and so that locks may be taken.
pub struct Scratch {
    packer_memory: NonNull<[u64]>,
    packer: Option<Packer<'static>>,
}

impl Scratch {
    pub fn packer(&mut self) -> Option<&mut Packer<'static>> {
        if self.packer.is_none() {
            // SAFETY: the memory is never unmapped, and this scratch alone has it.
            self.packer = Packer::new(unsafe { self.packer_memory.as_mut() }, LARGEST_RING);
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
    if !scratches.iter().any(|scratch| scratch.try_with(|memory| memory.run(work)) == Some(true)) {
        let spread = crate::glibc::thread_id() as usize % scratches.len();
        // Without memory for another scratch, wait for the first, which start-up has made.
        let _ = scratches[spread].with(|memory| memory.run(work))
            || scratches[0].with(|memory| memory.run(work));
    }
}

impl Memory {
    fn run(&mut self, work: &mut dyn FnMut(&mut Scratch)) -> bool {
        extern "C" fn enter(task: *mut u8) {
            // SAFETY: `task` points to the closure below, which outlives this call.
            unsafe { (*task.cast::<&mut dyn FnMut()>())() }
        }
        let words = Packer::words_needed(LARGEST_RING);
        self.0 = self.0.or_else(|| memory::private_pages(STACK_LEN + words * 8, false).ok());
        let Some(pages) = self.0 else { return false };
        // SAFETY: the pages are that long.
        let top = unsafe { pages.add(STACK_LEN) };
        let packer_memory = NonNull::slice_from_raw_parts(top.cast(), words);
        let mut task: &mut dyn FnMut() = &mut || work(&mut Scratch { packer_memory, packer: None });
        // SAFETY: the stack is ours while the mutex is held, and its top is page aligned.
        unsafe { call_on_stack((&raw mut task).cast(), enter, top.as_ptr()) };
        true
    }
}

/// Threads of the parent may have held any of them.
pub fn recover_after_fork() {
    SCRATCHES.iter().for_each(Mutex::reset_lock);
}

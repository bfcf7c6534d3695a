//! A host that keeps the definitions in memory, and can be told to refuse things.

use std::cell::Cell;
use std::collections::HashSet;
use std::ptr::{self, NonNull};
use std::sync::{LazyLock, Mutex};

use tracemalloc_unwind::{FIRST_FRAME, Host, Module, Registers, Unwinder, Walker};

pub const READ_WRITE: i32 = libc::PROT_READ | libc::PROT_WRITE;

pub struct TestHost;

static UNWINDER: Unwinder<TestHost> = Unwinder::new();
static LOCK: Mutex<()> = Mutex::new(());
static DEFINED: LazyLock<Mutex<Defined>> = LazyLock::new(Mutex::default);

#[derive(Default)]
struct Defined {
    biases: Vec<u64>,
    /// Parents and absolute addresses.
    frames: Vec<(u32, usize)>,
    distinct: HashSet<(u32, u16, u64)>,
}

thread_local! {
    /// Every n-th request of this thread for memory or for the lock is refused; 0 for none.
    pub static REFUSE_EVERY: Cell<usize> = const { Cell::new(0) };
    pub static REQUESTS: Cell<usize> = const { Cell::new(0) };
}

fn grants() -> bool {
    REQUESTS.set(REQUESTS.get() + 1);
    !REQUESTS.get().is_multiple_of(REFUSE_EVERY.get())
}

pub fn map(bytes: usize, protection: i32) -> *mut u8 {
    let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS;
    // SAFETY: a new mapping disturbs nothing.
    let pages = unsafe { libc::mmap(ptr::null_mut(), bytes, protection, flags, -1, 0) };
    assert_ne!(pages, libc::MAP_FAILED);
    pages.cast()
}

impl Host for TestHost {
    fn map(bytes: usize) -> Option<NonNull<u8>> {
        grants().then(|| NonNull::new(map(bytes, READ_WRITE)).unwrap())
    }

    unsafe fn unmap(pages: NonNull<u8>, bytes: usize) {
        // SAFETY: as the caller promises.
        assert_eq!(unsafe { libc::munmap(pages.as_ptr().cast(), bytes) }, 0);
    }

    fn exclusively(work: &mut dyn FnMut()) {
        if grants() {
            let _held = LOCK.lock().unwrap();
            work();
        }
    }

    fn define_module(module: &Module) {
        let mut defined = DEFINED.lock().unwrap();
        defined.biases.push(module.bias);
        assert_eq!(usize::from(module.id), defined.biases.len());
        assert!(module.bias <= module.start && module.start < module.end);
    }

    fn define_frame(parent: u32, module: u16, address: u64) {
        let mut defined = DEFINED.lock().unwrap();
        assert!(parent < FIRST_FRAME + defined.frames.len() as u32, "the parent is not defined");
        assert!(defined.distinct.insert((parent, module, address)), "defined twice");
        let bias = module.checked_sub(1).map_or(0, |index| defined.biases[usize::from(index)]);
        defined.frames.push((parent, (address + bias) as usize));
    }
}

#[derive(PartialEq, Debug)]
pub struct Stack {
    /// Innermost first.
    pub addresses: Vec<usize>,
    pub end: u32,
}

pub fn capture(walker: &mut Walker, from: Registers, depth: usize) -> Stack {
    // SAFETY: the tests pass the registers of a live call, and keep a walker to one thread.
    let mut id = unsafe { UNWINDER.capture(walker, from, depth) };
    let defined = DEFINED.lock().unwrap();
    let mut addresses = Vec::new();
    while id >= FIRST_FRAME {
        let (parent, address) = defined.frames[(id - FIRST_FRAME) as usize];
        addresses.push(address);
        id = parent;
    }
    Stack { addresses, end: id }
}

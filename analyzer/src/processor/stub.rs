//! The *stub*: machine code that makes a thread of another process call one function and then carry
//! on where it was.
//!
//! Once started, the stub finishes without analyze, so analyze may die at any point. The stub
//! preserves the signal mask, errno, and the general, flag and vector registers. The function runs
//! on a separate stack.

use std::mem::offset_of;

pub(crate) use super::this::stub::{SAVED_REGISTERS, lacking, outcome, way_back, way_in};

pub(super) const STACK_LEN: usize = 1 << 20;

/// The signals blocked during the call: all except those that cannot be blocked, those that a fault
/// raises, and the one with which glibc's `setuid` waits for every thread.
pub(crate) const BLOCKED_SIGNALS: u64 = {
    use libc::{SIGBUS, SIGFPE, SIGILL, SIGKILL, SIGSEGV, SIGSTOP, SIGSYS, SIGTRAP};
    const SIGSETXID: i32 = 33;
    let spared = [SIGKILL, SIGSTOP, SIGSEGV, SIGBUS, SIGILL, SIGFPE, SIGTRAP, SIGSYS, SIGSETXID];
    let (mut set, mut index) = (u64::MAX, 0);
    while index < spared.len() {
        set &= !(1 << (spared[index] - 1));
        index += 1;
    }
    set
};

/// The stub's input, which lies just before its code.
#[repr(C)]
pub(crate) struct Data {
    /// The id of the thread that may be running the code, or 0.
    pub user: u64,
    pub blocked_signals: u64,
    pub errno_location: u64,
    pub function: u64,
    pub arguments: [u64; 3],
    /// A string or struct that an argument can point to.
    pub text: [u8; 64],
    /// See [`way_back`].
    pub way_back: [u64; SAVED_REGISTERS],
}

pub(crate) const TEXT_OFFSET: u64 = offset_of!(Data, text) as u64;
pub(super) const CODE_OFFSET: u64 = size_of::<Data>() as u64;

unsafe extern "C" {
    static tracemalloc_stub: u8;
    static tracemalloc_stub_done: u8;
    static tracemalloc_stub_end: u8;
}

fn offset_of_label(label: *const u8) -> u64 {
    CODE_OFFSET + (label.addr() - (&raw const tracemalloc_stub).addr()) as u64
}

/// The length of the data and the code together.
pub(crate) fn len() -> u64 {
    offset_of_label(&raw const tracemalloc_stub_end)
}

/// The offset at which the stub's last system call returns.
pub(super) fn done_offset() -> u64 {
    offset_of_label(&raw const tracemalloc_stub_done)
}

pub(crate) fn with_data(data: &Data) -> Vec<u8> {
    use std::slice::from_raw_parts;
    // SAFETY: `Data` has no padding, and the labels enclose constant bytes.
    unsafe {
        let code = from_raw_parts(&raw const tracemalloc_stub, (len() - CODE_OFFSET) as usize);
        [from_raw_parts(std::ptr::from_ref(data).cast(), size_of::<Data>()), code].concat()
    }
}

//! The machine code with which a borrowed thread calls one function, and then carries on.
//!
//! It needs no help from us once it runs, so our death at any point does no harm. It keeps the
//! signal mask, errno, and the general, flag and vector registers, and uses a stack of its own.

use std::mem::offset_of;

pub(crate) use super::this::stub::{SAVED_REGISTERS, lacking, outcome, way_back, way_in};

pub(super) const STACK_LEN: usize = 1 << 20;

/// All but those that a fault raises, and the one with which `setuid` waits for every thread.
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

/// What the code reads. It lies just before the code.
#[repr(C)]
pub(crate) struct Data {
    /// The id of the thread that may be running the code, or 0.
    pub user: u64,
    pub blocked_signals: u64,
    pub errno_location: u64,
    pub function: u64,
    pub arguments: [u64; 3],
    /// For the arguments to point to.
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

/// Of the data and the code together.
pub(crate) fn len() -> u64 {
    offset_of_label(&raw const tracemalloc_stub_end)
}

/// Where its last system call returns to.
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

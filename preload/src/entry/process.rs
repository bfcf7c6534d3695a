//! Calls after which the tracer could no longer finish the trace, or open its files.

use std::ffi::{CStr, c_int};
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::{Acquire, Release};

use super::start::allocator_is_known;
use crate::allocator::next;
use crate::glibc::loader;
use crate::life_cycle::{end_recording, own_session};
use crate::processor::export_preceded;
use crate::recording::scratch::on_own_stack;

#[unsafe(no_mangle)]
extern "C" fn _exit(status: c_int) -> ! {
    allocator_is_known();
    end_recording();
    (next().exit)(status)
}

macro_rules! preceded {
    ($($index:literal $name:ident $before:path,)*) => {
        const FUNCTIONS: &[(&str, fn())] = &[$((concat!(stringify!($name), "\0"), $before),)*];
        $(export_preceded!($name, $index, prepare);)*
    };
}

// A daemon closes every descriptor and then gives up the right to open ours again.
preceded! {
    0 _Exit end_recording,
    1 quick_exit end_recording,
    2 setuid reopen_files,
    3 seteuid reopen_files,
    4 setreuid reopen_files,
    5 setresuid reopen_files,
    6 chroot reopen_files,
    7 execve before_exec,
    8 execv before_exec,
    9 execvp before_exec,
    10 execvpe before_exec,
    11 execl before_exec,
    12 execlp before_exec,
    13 execle before_exec,
    14 fexecve before_exec,
}

static NEXT: [AtomicUsize; FUNCTIONS.len()] = [const { AtomicUsize::new(0) }; FUNCTIONS.len()];

pub(super) fn resolve() {
    for ((name, _), slot) in FUNCTIONS.iter().zip(&NEXT) {
        let name = CStr::from_bytes_with_nul(name.as_bytes()).unwrap_or_default();
        slot.store(loader::next(name).unwrap_or(0), Release);
    }
}

extern "C" fn prepare(index: usize) -> usize {
    allocator_is_known();
    FUNCTIONS[index].1();
    NEXT[index].load(Acquire)
}

/// Takes a last census. The next program finishes the trace, but cannot see this program's memory.
fn before_exec() {
    if let Some(session) = own_session() {
        on_own_stack(|scratch| session.before_exec(scratch));
    }
}

fn reopen_files() {
    if let Some(session) = own_session() {
        on_own_stack(|scratch| session.reopen_files(scratch));
    }
}

//! All that is specific to glibc: its loader, its start-up state and its heap's layout.

pub mod attached;
pub mod environment;
pub mod heap;
pub mod loader;
mod symbols;

use std::ffi::{CStr, c_char, c_int, c_void};
use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::Relaxed;

use once_cell::race::OnceRef;

unsafe extern "C" {
    fn _IO_list_lock();
    fn _IO_list_unlock();
    fn _IO_list_resetlock();
    fn __cxa_atexit(
        function: extern "C" fn(*mut c_void),
        argument: *mut c_void,
        library: *mut c_void,
    ) -> c_int;
}

/// `setuid` and its kin wait until every thread has handled this signal.
pub const SIGSETXID: i32 = 33;

static SINGLE_THREADED: OnceRef<AtomicU8> = OnceRef::new();

/// Looks up what only newer versions of glibc have. Runs once, at start-up.
pub fn resolve() {
    if let Some(flag) = loader::first(c"__libc_single_threaded") {
        // SAFETY: it is a byte that stays mapped, and glibc only changes it while there is one thread.
        let _ = SINGLE_THREADED.set(unsafe { AtomicU8::from_ptr(flag as *mut u8) });
    }
    if let Some(function) = loader::first(c"_dl_find_object") {
        // SAFETY: that is the function.
        unsafe { tracemalloc_unwind::use_find_object(function) };
    }
    heap::resolve();
}

/// True only if the process has no other thread. Always false before glibc 2.32.
#[inline(always)]
pub fn is_single_threaded() -> bool {
    SINGLE_THREADED.get().is_some_and(|flag| flag.load(Relaxed) != 0)
}

pub fn version() -> &'static [u8] {
    // SAFETY: it returns a static string.
    unsafe { CStr::from_ptr(libc::gnu_get_libc_version()) }.to_bytes()
}

/// Whether the program is setuid or has capabilities.
pub fn is_secure_execution() -> bool {
    // SAFETY: it only reads the auxiliary vector.
    unsafe { libc::getauxval(libc::AT_SECURE) != 0 }
}

/// The path that was given to exec.
pub fn executed_path() -> &'static [u8] {
    // SAFETY: the entry is absent, or points to a string at the top of the first stack.
    unsafe {
        (libc::getauxval(libc::AT_EXECFN) as *const c_char)
            .as_ref()
            .map_or(b"", |path| CStr::from_ptr(path).to_bytes())
    }
}

/// The kernel's id of this thread. Unlike `gettid`, a vfork child gives that of the thread it borrows.
pub fn thread_id() -> u32 {
    let mut clock = 0;
    // SAFETY: the thread is alive and the pointer valid.
    unsafe { libc::pthread_getcpuclockid(libc::pthread_self(), &mut clock) };
    (!(clock >> 3) as u32).max(1)
}

/// Called from a destructor, this runs `function` after every library's destructors.
///
/// It takes the slot that the running exit handler has left, so it allocates nothing.
pub fn after_all_destructors(function: extern "C" fn(*mut c_void)) -> bool {
    // SAFETY: the function stays loaded, and takes any argument.
    unsafe { __cxa_atexit(function, std::ptr::null_mut(), std::ptr::null_mut()) == 0 }
}

/// Makes fork take stdio's list lock ahead of the handlers that are installed so far.
///
/// glibc does that for its own heap, since a thread can allocate while it holds a stream.
pub fn lock_streams_first_in_fork() {
    // SAFETY: these are the functions that fork itself uses, and the lock is recursive.
    unsafe {
        libc::pthread_atfork(Some(_IO_list_lock), Some(_IO_list_unlock), Some(_IO_list_resetlock))
    };
}

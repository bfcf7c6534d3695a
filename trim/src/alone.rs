//! Wraps the calls that a second thread would break. The trimming thread is ended before each, and
//! started again after it.
//!
//! The kernel lets only a process with one thread enter a user or mount namespace. And glibc
//! repeats each change of user or group in every thread, and aborts if the results differ, as they
//! do once a program has raised the capabilities of its own thread.

use std::ffi::{CStr, c_char, c_int, c_void};
use std::sync::atomic::{AtomicPtr, Ordering::Relaxed};

use libc::{gid_t, uid_t};

/// The next definition of `name`, normally glibc's. `name` must end in a NUL.
fn original(known: &AtomicPtr<c_void>, name: &str) -> *mut c_void {
    if known.load(Relaxed).is_null()
        && let Ok(name) = CStr::from_bytes_with_nul(name.as_bytes())
    {
        // SAFETY: `name` is a valid C string.
        known.store(unsafe { libc::dlsym(libc::RTLD_NEXT, name.as_ptr()) }, Relaxed);
    }
    known.load(Relaxed)
}

macro_rules! step_aside_for {
    ($($name:ident($($argument:ident: $type:ty),*);)*) => {
        $(mod $name {
            use super::*;

            pub fn find() -> *mut c_void {
                static KNOWN: AtomicPtr<c_void> = AtomicPtr::new(std::ptr::null_mut());
                original(&KNOWN, concat!(stringify!($name), "\0"))
            }

            #[unsafe(no_mangle)]
            unsafe extern "C" fn $name($($argument: $type),*) -> c_int {
                type Original = unsafe extern "C" fn($($type),*) -> c_int;
                // SAFETY: glibc defines it with this type.
                let original = unsafe { std::mem::transmute::<*mut c_void, Original>(find()) };
                // SAFETY: the arguments are the caller's.
                crate::thread::without(|| unsafe { original($($argument),*) })
            }
        })*

        /// Done early, because `dlsym` is not safe in a child of `vfork`.
        pub fn find_originals() {
            $($name::find();)*
        }
    };
}

step_aside_for! {
    unshare(flags: c_int);
    setns(file: c_int, kind: c_int);
    setuid(user: uid_t);
    seteuid(user: uid_t);
    setreuid(real: uid_t, effective: uid_t);
    setresuid(real: uid_t, effective: uid_t, saved: uid_t);
    setgid(group: gid_t);
    setegid(group: gid_t);
    setregid(real: gid_t, effective: gid_t);
    setresgid(real: gid_t, effective: gid_t, saved: gid_t);
    setgroups(count: usize, groups: *const gid_t);
    initgroups(user: *const c_char, group: gid_t);
}

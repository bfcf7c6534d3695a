//! The kernel, reached without libc's wrappers.

pub mod clock;
pub mod file;
mod lock;
pub mod memory;
pub mod process;
mod text;

use std::fmt;
use std::io::ErrorKind;

pub use lock::{Lock, Mutex, futex_wait, futex_wake};
pub use text::{Text, name_id};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Errno(pub i32);

impl fmt::Display for Errno {
    /// `io::Error` itself would allocate the text.
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match std::io::Error::from_raw_os_error(self.0).kind() {
            _ if self.0 == libc::ELOOP => f.write_str("it is a symbolic link"),
            _ if self.0 == libc::EMFILE => f.write_str("too many open files"),
            _ if self.0 == libc::ESTALE => f.write_str("the file was replaced"),
            _ if self.0 == libc::ENAMETOOLONG => f.write_str("the path is too long"),
            ErrorKind::NotFound => f.write_str("no such file or directory"),
            ErrorKind::StorageFull => f.write_str("no space left on the device"),
            ErrorKind::FileTooLarge => f.write_str("file too large; see ulimit -f"),
            ErrorKind::InvalidInput => f.write_str("it is not a regular file"),
            kind => kind.fmt(f),
        }
    }
}

pub type Result<T> = std::result::Result<T, Errno>;

/// Makes a system call with up to six arguments. It needs `unsafe`, and gives a [`Result`].
macro_rules! syscall {
    ($name:ident $(, $arg:expr)*) => {
        $crate::sys::checked_syscall(libc::$name, &[$($arg as usize),*])
    };
}
pub(crate) use syscall;

/// # Safety
///
/// The arguments must be valid for the call.
#[inline]
pub unsafe fn checked_syscall(number: libc::c_long, args: &[usize]) -> Result<usize> {
    let args = std::array::from_fn(|index| args.get(index).copied().unwrap_or(0));
    // SAFETY: as the caller promises.
    match unsafe { crate::processor::syscall(number, args) } {
        error @ -4095..0 => Err(Errno(-error as i32)),
        value => Ok(value as usize),
    }
}

pub fn set_errno(value: i32) {
    // SAFETY: the location is this thread's and always valid.
    unsafe { *libc::__errno_location() = value };
}

/// Puts errno back when dropped.
pub struct ErrnoKept(i32);

impl ErrnoKept {
    pub fn new() -> ErrnoKept {
        // SAFETY: the location is this thread's and always valid.
        ErrnoKept(unsafe { *libc::__errno_location() })
    }
}

impl Drop for ErrnoKept {
    fn drop(&mut self) {
        set_errno(self.0);
    }
}

/// Holds back every signal, glibc's own for cancellation too, until dropped.
pub struct SignalsBlocked(u64);

impl SignalsBlocked {
    pub fn new() -> SignalsBlocked {
        SignalsBlocked(swap_signal_mask(u64::MAX))
    }
}

impl Drop for SignalsBlocked {
    fn drop(&mut self) {
        swap_signal_mask(self.0);
    }
}

pub fn swap_signal_mask(mask: u64) -> u64 {
    let mut old = 0u64;
    // SAFETY: both sets have the 8 bytes that are stated.
    let _ = unsafe {
        syscall!(SYS_rt_sigprocmask, libc::SIG_SETMASK, &raw const mask, &raw mut old, 8)
    };
    old
}

/// A failed write may also have raised a signal that would kill the program. It must be blocked.
fn discard_signal_for(error: &Errno) {
    let signal = match error.0 {
        libc::EFBIG => libc::SIGXFSZ,
        libc::EPIPE => libc::SIGPIPE,
        _ => return,
    };
    let (set, at_once) = (1u64 << (signal - 1), libc::timespec { tv_sec: 0, tv_nsec: 0 });
    // SAFETY: the set has the 8 bytes that are stated, and the timeout is valid.
    let _ = unsafe { syscall!(SYS_rt_sigtimedwait, &raw const set, 0, &raw const at_once, 8) };
}

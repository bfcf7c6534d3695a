//! System calls made directly, so that errno stays as it is and no wrapper of the program's runs.

use crate::processor::syscall;

/// The smallest page of any kernel. A larger one only makes some probes needless.
pub const PAGE: usize = 4096;

#[inline]
pub fn page_of(address: usize) -> usize {
    address & !(PAGE - 1)
}

/// `rt_sigprocmask` reads the new mask before it looks at `how`, so with an invalid `how` it changes
/// nothing and its error tells whether the mask was readable. Sandboxes allow this call.
#[cold]
pub fn is_readable(address: usize) -> bool {
    // SAFETY: it fails either way, and writes nothing.
    let result =
        unsafe { syscall(libc::SYS_rt_sigprocmask, [usize::MAX, address & !7, 0, 8, 0, 0]) };
    result == -(libc::EINVAL as isize)
}

/// For memory that no other thread is about to unmap.
pub fn copy_if_readable(address: usize, bytes: &mut [u8]) -> bool {
    let Some(end) = address.checked_add(bytes.len()) else { return false };
    let readable = (page_of(address)..end).step_by(PAGE).all(is_readable);
    if readable {
        // SAFETY: every page of the source is readable, and `bytes` is ours alone.
        unsafe { bytes.as_mut_ptr().copy_from(address as *const u8, bytes.len()) };
    }
    readable
}

/// For memory that may vanish at any moment.
pub fn copy_through_kernel(address: usize, bytes: &mut [u8]) -> bool {
    let (to, from) = ([bytes.as_mut_ptr() as usize, bytes.len()], [address, bytes.len()]);
    let arguments = [thread_id(), to.as_ptr() as usize, 1, from.as_ptr() as usize, 1, 0];
    // SAFETY: it writes only to `bytes`.
    unsafe { syscall(libc::SYS_process_vm_readv, arguments) == bytes.len() as isize }
}

fn thread_id() -> usize {
    // SAFETY: it has no effects.
    unsafe { syscall(libc::SYS_gettid, [0; 6]) as usize }
}

pub fn is_first_thread() -> bool {
    // SAFETY: it has no effects.
    thread_id() == unsafe { syscall(libc::SYS_getpid, [0; 6]) } as usize
}

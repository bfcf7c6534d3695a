//! The system calls that matter when a thread is stopped, on any processor.

use libc::*;

/// The calls that malloc makes while its lists may be halfway through a change.
pub(crate) const MEMORY_CALLS: [i64; 6] =
    [SYS_brk, SYS_mmap, SYS_munmap, SYS_mremap, SYS_mprotect, SYS_madvise];

/// These can fail with EINTR after a mere stop, having done nothing. signal(7) lists them.
pub(super) const FAIL_AFTER_A_STOP: [i64; 21] = [
    SYS_epoll_pwait,
    SYS_epoll_pwait2,
    SYS_rt_sigtimedwait,
    SYS_semop,
    SYS_semtimedop,
    SYS_io_getevents,
    SYS_io_uring_enter,
    SYS_accept,
    SYS_accept4,
    SYS_connect,
    SYS_read,
    SYS_readv,
    SYS_recvfrom,
    SYS_recvmsg,
    SYS_recvmmsg,
    SYS_write,
    SYS_writev,
    SYS_sendto,
    SYS_sendmsg,
    SYS_sendmmsg,
    SYS_sendfile,
];

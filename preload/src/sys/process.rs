//! Facts about processes.

use super::{Errno, Text, clock, file, syscall};

pub fn id() -> u32 {
    // SAFETY: it takes no arguments.
    unsafe { syscall!(SYS_getpid) }.unwrap_or(0) as u32
}

pub fn parent_id() -> u32 {
    // SAFETY: it takes no arguments.
    unsafe { syscall!(SYS_getppid) }.unwrap_or(0) as u32
}

pub fn user_id() -> u32 {
    // SAFETY: it takes no arguments.
    unsafe { syscall!(SYS_geteuid) }.unwrap_or(0) as u32
}

pub fn thread_exists(pid: u32, tid: u32) -> bool {
    // SAFETY: signal 0 is never sent.
    unsafe { syscall!(SYS_tgkill, pid, tid, 0) != Err(Errno(libc::ESRCH)) }
}

/// How many processors this thread may run on.
pub fn processors() -> usize {
    let mut mask = [0u64; 16];
    // SAFETY: the length is the mask's.
    let asked =
        unsafe { syscall!(SYS_sched_getaffinity, 0, size_of_val(&mask), mask.as_mut_ptr()) };
    asked.map_or(usize::MAX, |_| mask.iter().map(|word| word.count_ones() as usize).sum())
}

pub fn sleep_a_millisecond() {
    let time = libc::timespec { tv_sec: 0, tv_nsec: 1_000_000 };
    // SAFETY: the time is valid.
    let _ = unsafe { syscall!(SYS_nanosleep, &raw const time, 0) };
}

/// Never 0. Good enough to tell traces apart, and no more.
pub fn random() -> u64 {
    let seed = clock::nanos(libc::CLOCK_REALTIME) ^ u64::from(id()) << 40;
    seed.wrapping_mul(0x9e37_79b9_7f4a_7c15).rotate_left(32).max(1)
}

pub fn parse_number(text: &[u8]) -> Option<u64> {
    std::str::from_utf8(text).ok()?.parse().ok()
}

/// From `/proc/PID/stat`.
#[derive(Default)]
pub struct Status {
    /// Its first thread has exited.
    pub zombie: bool,
    pub threads: u64,
    /// With the id, this tells a process from all others. An exec keeps it.
    pub start: u64,
}

/// Of this process if `pid` is `None`.
pub fn status(pid: Option<u64>) -> Option<Status> {
    let path = pid.map_or(Text::<32>::of(b"/proc/self/stat"), |pid| {
        Text::formatted(format_args!("/proc/{pid}/stat"))
    });
    let text = file::read_small::<1024>(path.as_c_str());
    // The name before the last parenthesis may hold anything.
    let mut fields = text.rsplit(|&byte| byte == b')').next()?.split(|&byte| byte == b' ');
    Some(Status {
        zombie: fields.nth(1)? == b"Z",
        threads: parse_number(fields.nth(16)?)?,
        start: parse_number(fields.nth(1)?)?,
    })
}

//! Files. A descriptor here never survives an exec, and a path's last part is never a link.

use std::ffi::CStr;
use std::mem::MaybeUninit;

use super::{Errno, Result, Text, discard_signal_for, syscall};

pub type Path = Text<3072>;

/// Closed when dropped.
pub struct Fd(pub i32);

impl Drop for Fd {
    fn drop(&mut self) {
        // SAFETY: the descriptor is ours.
        let _ = unsafe { syscall!(SYS_close, self.0) };
    }
}

pub fn open(path: &CStr, flags: i32) -> Result<Fd> {
    // Without O_NONBLOCK, a FIFO in the file's place would hang the program.
    let flags = flags | libc::O_CLOEXEC | libc::O_NOFOLLOW | libc::O_NONBLOCK | libc::O_NOCTTY;
    // SAFETY: the path ends in a NUL.
    unsafe { syscall!(SYS_openat, libc::AT_FDCWD, path.as_ptr(), flags, 0o600) }
        .map(|fd| Fd(fd as i32))
}

pub fn create_new(path: &Path) -> Result<Fd> {
    if path.overflowed() {
        return Err(Errno(libc::ENAMETOOLONG));
    }
    open(path.as_c_str(), libc::O_RDWR | libc::O_CREAT | libc::O_EXCL)
}

/// The start of a file; empty if it cannot be read.
pub fn read_small<const N: usize>(path: &CStr) -> Text<N> {
    Text::filled(|buffer| {
        open(path, libc::O_RDONLY).and_then(|file| read_at(file.0, buffer, 0)).unwrap_or(0)
    })
}

pub fn read_at(fd: i32, buffer: &mut [u8], offset: u64) -> Result<usize> {
    // SAFETY: the length is the buffer's.
    unsafe { syscall!(SYS_pread64, fd, buffer.as_mut_ptr(), buffer.len(), offset) }
}

/// Writes both parts in full. Signals must be blocked.
pub fn write_at(fd: i32, mut parts: [&[u8]; 2], mut offset: u64) -> Result<()> {
    while parts.iter().any(|part| !part.is_empty()) {
        let vectors = parts
            .map(|part| libc::iovec { iov_base: part.as_ptr() as *mut _, iov_len: part.len() });
        // SAFETY: the vectors describe the two slices, which the kernel only reads.
        let written = unsafe { syscall!(SYS_pwritev, fd, vectors.as_ptr(), 2, offset) };
        let mut written = written.inspect_err(discard_signal_for)?;
        if written == 0 {
            return Err(Errno(libc::ENOSPC));
        }
        offset += written as u64;
        for part in &mut parts {
            let done = written.min(part.len());
            (*part, written) = (&part[done..], written - done);
        }
    }
    Ok(())
}

/// Signals must be blocked.
pub fn write_to_stderr(bytes: &[u8]) {
    // SAFETY: the length is the slice's.
    let _ = unsafe { syscall!(SYS_write, libc::STDERR_FILENO, bytes.as_ptr(), bytes.len()) }
        .inspect_err(discard_signal_for);
}

/// Claims disk space, so that a write through a mapping cannot fail with SIGBUS.
pub fn reserve(fd: i32, offset: u64, len: u64) -> Result<()> {
    const ZEROS: usize = 4096;
    debug_assert!(len.is_multiple_of(ZEROS as u64));
    // SAFETY: no memory is passed.
    match unsafe { syscall!(SYS_fallocate, fd, 0, offset, len) }.inspect_err(discard_signal_for) {
        Err(Errno(libc::EOPNOTSUPP)) => {
            let zeros = [0; ZEROS];
            (offset..offset + len).step_by(ZEROS).try_for_each(|at| write_at(fd, [&zeros, &[]], at))
        }
        result => result.map(drop),
    }
}

pub fn truncate(fd: i32, len: u64) {
    // SAFETY: no memory is passed.
    let _ = unsafe { syscall!(SYS_ftruncate, fd, len) };
}

pub fn rename(from: &Path, to: &Path) -> Result<()> {
    // SAFETY: both paths end in a NUL.
    unsafe {
        syscall!(
            SYS_renameat,
            libc::AT_FDCWD,
            from.as_c_str().as_ptr(),
            libc::AT_FDCWD,
            to.as_c_str().as_ptr()
        )
    }
    .map(drop)
}

pub fn remove(path: &Path) {
    // SAFETY: the path ends in a NUL.
    let _ = unsafe { syscall!(SYS_unlinkat, libc::AT_FDCWD, path.as_c_str().as_ptr(), 0) };
}

/// False only if someone else holds the lock.
pub fn try_lock(file: &Fd) -> bool {
    // SAFETY: no memory is passed.
    unsafe {
        syscall!(SYS_flock, file.0, libc::LOCK_EX | libc::LOCK_NB) != Err(Errno(libc::EWOULDBLOCK))
    }
}

fn stat_at(fd: i32, path: &CStr, flags: i32) -> Result<libc::stat> {
    let mut stat = MaybeUninit::uninit();
    // SAFETY: the path ends in a NUL, and on success the kernel has filled in the whole structure.
    unsafe {
        syscall!(SYS_newfstatat, fd, path.as_ptr(), stat.as_mut_ptr(), flags)
            .map(|_| stat.assume_init())
    }
}

pub fn stat(fd: i32) -> Result<libc::stat> {
    stat_at(fd, c"", libc::AT_EMPTY_PATH)
}

pub fn stat_path(path: &Path, follow_link: bool) -> Result<libc::stat> {
    stat_at(
        libc::AT_FDCWD,
        path.as_c_str(),
        if follow_link { 0 } else { libc::AT_SYMLINK_NOFOLLOW },
    )
}

/// What tells one file from another.
pub fn identity(fd: i32) -> Option<(u64, u64)> {
    stat(fd).ok().map(|stat| (stat.st_dev, stat.st_ino))
}

/// Whether it is a memfd, a file on tmpfs, or `/dev/zero`.
pub fn is_shared_memory(fd: i32) -> bool {
    // Only such files have seals. Unlike `fstatfs`, asking never waits for a file server.
    // SAFETY: no memory is passed.
    unsafe { syscall!(SYS_fcntl, fd, libc::F_GET_SEALS) }.is_ok()
        || stat(fd).is_ok_and(|stat| stat.st_rdev == libc::makedev(1, 5))
}

pub fn read_link(path: &CStr) -> Path {
    Text::filled(|buffer| {
        // SAFETY: the path ends in a NUL, and the length is the buffer's.
        unsafe {
            syscall!(
                SYS_readlinkat,
                libc::AT_FDCWD,
                path.as_ptr(),
                buffer.as_mut_ptr(),
                buffer.len()
            )
        }
        .unwrap_or(0)
    })
}

/// Empty if it is unknown.
pub fn current_directory() -> Path {
    Text::filled(|buffer| {
        // SAFETY: the length is the buffer's.
        unsafe { syscall!(SYS_getcwd, buffer.as_mut_ptr(), buffer.len()) }.map_or(0, |len| len - 1)
    })
}

/// The directory with its final slash, and the name.
pub fn split_name(path: &[u8]) -> (&[u8], &[u8]) {
    path.split_at(path.iter().rposition(|&byte| byte == b'/').map_or(0, |slash| slash + 1))
}

/// `path` itself if it is absolute.
pub fn join(directory: &[u8], path: &[u8]) -> Path {
    let mut joined = Path::new();
    if !path.starts_with(b"/") && !directory.is_empty() {
        joined.push(directory.strip_suffix(b"/").unwrap_or(directory)).push(b"/");
    }
    joined.push(path);
    joined
}

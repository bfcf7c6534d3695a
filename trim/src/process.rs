//! What we need to know of the process, found out without allocating in our thread.

use std::time::Duration;

use libc::{c_void, clockid_t};

pub fn keeping_errno<T>(work: impl FnOnce() -> T) -> T {
    // SAFETY: the pointer is to this thread's errno.
    let errno = unsafe { *libc::__errno_location() };
    let result = work();
    // SAFETY: as above.
    unsafe { *libc::__errno_location() = errno };
    result
}

/// Whether malloc uses glibc's heap. The address of malloc would not tell, because a wrapper may
/// forward to glibc.
pub fn uses_glibc_malloc() -> bool {
    // SAFETY: the symbol has this type in every glibc, and the block is freed once.
    unsafe {
        let glibc = libc::dlopen(c"libc.so.6".as_ptr(), libc::RTLD_LAZY | libc::RTLD_NOLOAD);
        if glibc.is_null() {
            return false;
        }
        let mallinfo = std::mem::transmute::<*mut c_void, Option<extern "C" fn() -> libc::mallinfo>>(
            libc::dlsym(glibc, c"mallinfo".as_ptr()),
        );
        let block = std::hint::black_box(libc::malloc(1));
        let heap = mallinfo.map(|mallinfo| mallinfo());
        libc::free(block);
        heap.is_some_and(|heap| heap.arena != 0 || heap.hblks != 0)
    }
}

pub fn id() -> i32 {
    // SAFETY: getpid has no preconditions.
    unsafe { libc::getpid() }
}

pub fn time(clock: clockid_t) -> Duration {
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: the pointer is valid.
    unsafe { libc::clock_gettime(clock, &mut time) };
    Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
}

/// The number of threads, counting the main thread even if it has ended. `None` without /proc.
pub fn threads() -> Option<u64> {
    // SAFETY: all zeros is a valid stat, and the path ends in a NUL. Old glibcs do not export `stat`.
    unsafe {
        let mut tasks: libc::stat = std::mem::zeroed();
        let path = c"/proc/self/task".as_ptr();
        let found = libc::syscall(libc::SYS_newfstatat, libc::AT_FDCWD, path, &mut tasks, 0) == 0;
        // The directory has a link for each thread, and the usual two.
        found.then(|| (tasks.st_nlink as u64).saturating_sub(2))
    }
}

pub fn resident_pages() -> Option<u64> {
    let mut text = [0u8; 128];
    // SAFETY: the path ends in a NUL, the buffer is that long, and the descriptor is ours.
    let len = unsafe {
        let file =
            libc::open(c"/proc/thread-self/statm".as_ptr(), libc::O_RDONLY | libc::O_CLOEXEC);
        if file < 0 {
            return None;
        }
        let len = libc::read(file, text.as_mut_ptr().cast(), text.len());
        libc::close(file);
        usize::try_from(len).ok()?
    };
    std::str::from_utf8(&text[..len]).ok()?.split(' ').nth(1)?.parse().ok()
}

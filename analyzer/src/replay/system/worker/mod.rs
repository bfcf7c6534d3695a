//! The process that repeats a script's calls on a real allocator.
//!
//! It must leave the heap to those calls alone. So it starts from `.init_array`, before the Rust
//! runtime or the argument parser has allocated, never returns, and keeps its tables in mappings
//! that are resident from the start and so can be subtracted. Nothing here may allocate.

mod block;
mod feed;
mod glibc;
mod play;
mod pool;
mod status;
mod threads;
mod time;
mod timer;

use std::ffi::{CStr, c_char, c_int};
use std::io;

use super::shared::{COMMAND, DESCRIPTOR_VARIABLE, Findings, Shared, ending};
use crate::replay::clock::RATE;
use feed::Feed;
use play::Player;
use status::ProcessStatus;
use time::VirtualClock;

type Constructor = unsafe extern "C" fn(c_int, *const *const c_char);

/// Being a constructor, it also makes a worker of any other program that links this library.
#[used]
#[unsafe(link_section = ".init_array")]
static ENTRY: Constructor = enter;

/// # Safety
///
/// The arguments must be those of `main`, which is what glibc gives a constructor.
unsafe extern "C" fn enter(count: c_int, arguments: *const *const c_char) {
    // SAFETY: there are `count` C strings, and no thread yet that could change the environment.
    let descriptor = unsafe {
        let value = libc::getenv(DESCRIPTOR_VARIABLE.as_ptr());
        if value.is_null() || count < 2 || CStr::from_ptr(*arguments.add(1)) != COMMAND {
            return;
        }
        CStr::from_ptr(value).to_str().ok().and_then(|text| text.parse().ok())
    };
    // SAFETY: any bytes make a valid `Shared`, and the parent only reads the heartbeat meanwhile.
    let Some(Ok([shared])) = descriptor.map(|it| unsafe { map::<Shared>(1, Some(it)) }) else {
        return;
    };
    let shared: *mut Shared = shared;
    // SAFETY: the mapping is for good, and this is the only reference to it.
    let Err(error) = work(unsafe { &mut *shared });
    // SAFETY: `work` has returned, and with it every other reference is gone.
    refused(unsafe { &mut (*shared).findings }, &error)
}

fn work(shared: &'static mut Shared) -> io::Result<std::convert::Infallible> {
    let Shared { heartbeat, orders, findings } = shared;
    if orders.is_glibc == 0 && glibc::serves_malloc() {
        end(findings, ending::NOT_PRELOADED, 0);
    }
    let clock = VirtualClock::find(threads::begin);
    // The threads that the allocator has started are to be asleep before anything is measured.
    clock.advance_to(0, || ());
    let status = ProcessStatus::open()?;
    let at_start = status.exact_sample()?;
    (findings.anonymous_at_start, findings.files_at_start) = (at_start.anonymous, at_start.files);
    // SAFETY: zeroes make a valid slot.
    let slots = unsafe { map(orders.slots as usize, None)? };
    let feed = Feed::new(orders.calls)?;
    std::sync::LazyLock::force(&RATE);
    let lanes = threads::prepare(orders.lanes as usize)?;
    findings.bookkeeping = status.exact_sample()?.anonymous.saturating_sub(at_start.anonymous);
    threads::run(Player::new(*orders, findings, heartbeat, status, clock, feed, slots)?, lanes)
}

fn end(findings: &mut Findings, ending: u64, detail: u64) -> ! {
    (findings.ending, findings.detail) = (ending, detail);
    // SAFETY: this only ends the process, without the destructors that would free memory.
    unsafe { libc::_exit(0) }
}

fn refused(findings: &mut Findings, error: &io::Error) -> ! {
    end(findings, ending::REFUSED, error.raw_os_error().unwrap_or(libc::EIO) as u64)
}

/// Maps a file, or zeroes, for good and makes every page resident.
///
/// # Safety
///
/// The contents must be valid values, which nothing else changes.
unsafe fn map<T>(count: usize, file: Option<c_int>) -> io::Result<&'static mut [T]> {
    let kind = file.map_or(libc::MAP_PRIVATE | libc::MAP_ANONYMOUS, |_| libc::MAP_SHARED);
    // SAFETY: as the caller promises.
    unsafe { map_with(count, kind | libc::MAP_POPULATE, file) }
}

/// Like [`map`] without a file, but a page is only resident once it is written.
///
/// # Safety
///
/// Zeroes must be valid values.
unsafe fn reserve<T>(count: usize) -> io::Result<&'static mut [T]> {
    // SAFETY: as the caller promises.
    unsafe { map_with(count, libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE, None) }
}

/// # Safety
///
/// As for [`map`].
unsafe fn map_with<T>(
    count: usize,
    flags: c_int,
    file: Option<c_int>,
) -> io::Result<&'static mut [T]> {
    let (bytes, access) = ((count * size_of::<T>()).max(1), libc::PROT_READ | libc::PROT_WRITE);
    // SAFETY: a new mapping disturbs nothing, is aligned to a page, and is never unmapped.
    unsafe {
        match libc::mmap(std::ptr::null_mut(), bytes, access, flags, file.unwrap_or(-1), 0) {
            libc::MAP_FAILED => Err(io::Error::last_os_error()),
            start => Ok(std::slice::from_raw_parts_mut(start.cast(), count)),
        }
    }
}

//! Preloaded into a program, this calls `malloc_trim(0)` regularly from a thread of its own.
//!
//! It records nothing and leaves malloc as it is. The thread allocates nothing, as that would
//! give it an arena.

mod alone;
mod pace;
mod process;
mod thread;

use std::ffi::CStr;
use std::time::Duration;

const VARIABLE: &CStr = c"MALLOC_TRIM_PERIOD";
const USUAL_PERIOD: Duration = Duration::from_secs(1);

#[used]
#[cfg_attr(not(test), unsafe(link_section = ".init_array"))]
static ON_LOAD: extern "C" fn() = on_load;

extern "C" fn on_load() {
    process::keeping_errno(|| {
        alone::find_originals();
        let period = period();
        if !period.is_zero() && process::uses_glibc_malloc() {
            thread::install(period);
        }
    });
}

fn period() -> Duration {
    // SAFETY: no thread of ours runs yet, and the value is a string or null.
    let value = unsafe { libc::getenv(VARIABLE.as_ptr()).as_ref().map(|it| CStr::from_ptr(it)) };
    let Some(value) = value.filter(|value| !value.is_empty()) else { return USUAL_PERIOD };
    value.to_str().ok().and_then(pace::parse_period).unwrap_or_else(|| {
        let complaint = "libtracemalloc_trim.so: MALLOC_TRIM_PERIOD is not a time such as 500ms, \
                         10s or 5min, or 0 for never; trimming every second\n";
        // SAFETY: the pointer and the length are those of `complaint`.
        unsafe { libc::write(libc::STDERR_FILENO, complaint.as_ptr().cast(), complaint.len()) };
        USUAL_PERIOD
    })
}

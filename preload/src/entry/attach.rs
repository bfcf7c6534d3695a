//! What `analyze record --pid` has one of the program's threads call.

use crate::attach::{self, Request};

/// Returns the trace's descriptor in the lower half and that of the rings file in the upper half,
/// or a negative errno.
#[unsafe(no_mangle)]
unsafe extern "C" fn tracemalloc_attach_1(request: &Request) -> i64 {
    // SAFETY: analyze has read the process, and chosen the thread for where it stands.
    match unsafe { attach::attach(*request, super::start::resolve) } {
        Ok([trace, rings]) => i64::from(trace) | i64::from(rings) << 32,
        Err(errno) => -i64::from(errno.0),
    }
}

#[unsafe(no_mangle)]
extern "C" fn tracemalloc_detach_1() {
    attach::detach();
}

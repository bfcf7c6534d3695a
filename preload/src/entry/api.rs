//! The functions behind `include/tracemalloc.h`.

use std::ffi::{CStr, c_char};

use super::start::enter_call;

#[unsafe(no_mangle)]
unsafe extern "C" fn tracemalloc_api_mark(name: *const c_char) {
    if !name.is_null()
        && let Some(call) = enter_call()
    {
        // SAFETY: the program passes a string.
        call.mark(unsafe { CStr::from_ptr(name) }.to_bytes());
    }
}

#[unsafe(no_mangle)]
extern "C" fn tracemalloc_api_pause(paused: std::ffi::c_int) {
    if let Some(call) = enter_call() {
        call.set_paused(paused != 0);
    }
}

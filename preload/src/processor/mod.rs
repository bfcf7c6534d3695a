//! What differs between processors. Each has a folder that provides the names below.

#[cfg_attr(target_arch = "aarch64", path = "aarch64/mod.rs")]
#[cfg_attr(target_arch = "x86_64", path = "x86_64/mod.rs")]
mod this;

#[cfg(target_arch = "aarch64")]
pub(crate) use this::stubs;
pub(crate) use this::stubs::{
    Caller, export_deciding, export_preceded, export_switchable, export_with_caller,
    export_with_six_and_caller,
};
pub(crate) use this::{
    LARGEST_PAGE, PageAligned, argument_list, call_on_stack, counter, prefetch, thread_pointer,
    thread_storage, valgrind_request,
};
pub use tracemalloc_unwind::syscall;

/// What a stub from [`export_deciding`] does next. Returned in two registers.
#[repr(C)]
pub struct Decision {
    value: usize,
    action: usize,
}

impl Decision {
    pub fn give(result: usize) -> Decision {
        Decision { value: result, action: 0 }
    }

    /// Jumps to `function` with the original arguments, leaving no frame of ours.
    pub fn jump_to(function: usize) -> Decision {
        Decision { value: function, action: 1 }
    }

    /// Calls `function`, which may throw, and then decides again.
    pub fn retry_after(function: usize) -> Decision {
        Decision { value: function, action: 2 }
    }
}

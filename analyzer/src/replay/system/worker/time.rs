//! Moves the virtual clock, which is the library in `clock/` that every worker preloads.

use std::ffi::{CStr, c_void};
use std::mem::transmute;

use super::threads::Routine;

pub struct VirtualClock {
    /// `None` if the library did not load. The loader has then printed an error.
    step: Option<extern "C" fn(u64) -> bool>,
}

impl VirtualClock {
    /// Threads that start in `own` are the worker's, and not the allocator's.
    pub fn find(own: Routine) -> VirtualClock {
        // SAFETY: the name is a C string.
        let symbol = |name: &CStr| unsafe { libc::dlsym(libc::RTLD_DEFAULT, name.as_ptr()) };
        let (exempt, step) =
            (symbol(c"tracemalloc_clock_exempt"), symbol(c"tracemalloc_clock_step"));
        // SAFETY: each is null or the library's function of this type.
        unsafe {
            transmute::<*mut c_void, Option<extern "C" fn(Routine)>>(exempt).inspect(|it| it(own));
            VirtualClock {
                step: transmute::<*mut c_void, Option<extern "C" fn(u64) -> bool>>(step),
            }
        }
    }

    /// Moves the clock to `nanos`, and runs each of the allocator's own threads that is due by
    /// then. Calls `beat` after each.
    pub fn advance_to(&self, nanos: u64, beat: impl Fn()) {
        while self.step.is_some_and(|step| step(nanos)) {
            beat();
        }
    }
}

//! The files of an attached tracer, which analyze reads through `/proc/PID/fd`.

use std::ffi::CStr;

use super::Descriptor;
use super::naming::Created;
use crate::sys::file::{Fd, Path};
use crate::sys::{Result, syscall};

pub(super) fn create() -> Result<Created> {
    // Nothing can be opened or removed at these paths. Readers go by their last part.
    let trace = create_one(c"tracemalloc-trace", b"/dev/null/trace")?;
    let rings =
        create_one(c"tracemalloc-rings", b"/dev/null/rings").inspect_err(|_| trace.close())?;
    Ok(Created { trace, rings, directory_lock: None })
}

fn create_one(name: &CStr, path: &[u8]) -> Result<Descriptor> {
    // SAFETY: the name ends in a NUL.
    let number = unsafe { syscall!(SYS_memfd_create, name.as_ptr(), libc::MFD_CLOEXEC) }?;
    Descriptor::keep(Fd(number as i32), Path::of(path))
}

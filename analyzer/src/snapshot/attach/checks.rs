//! Refuses a process that cannot be attached to safely, or whose calls the tracer would not see.

use anyhow::{Context, Result, ensure};

use crate::record::proc_status::ProcStatus;
use crate::snapshot::allocator::Allocator;
use crate::snapshot::image::{Library, Live, Reader};

/// Returns the process's libc if all checks pass.
pub(super) fn admit(live: &Live, allocator: &Allocator, despite_seccomp: bool) -> Result<Library> {
    const INSTEAD: &str = "take a snapshot instead";
    let libraries = Library::all(live);
    let libc =
        libraries.iter().find(|it| it.is_libc()).filter(|_| allocator.glibc_version.is_some());
    let libc =
        libc.with_context(|| format!("it is linked statically, or not with glibc; {INSTEAD}"))?;
    ensure!(
        !libraries.iter().any(|library| library.name().starts_with("libtracemalloc.")),
        "it was started with the tracer, and has a trace already"
    );
    let executable = live.identity().executable;
    let program = libraries.iter().find(|library| library.path == executable);
    ensure!(
        program.and_then(|it| it.symbol(&mut Reader::new(live), "malloc")).is_none(),
        "it has a malloc of its own, whose calls cannot be seen; {INSTEAD}"
    );

    let ours = filters(&ProcStatus::of("self"));
    let is_confined = |thread: &u32| {
        // A filter like our own is taken to be the container's, which allows the tracer's calls.
        let theirs @ [mode, _] = filters(&ProcStatus::of(thread));
        theirs != ours && mode.is_some_and(|mode| mode != 0)
    };
    ensure!(
        despite_seccomp || !Live::threads(live.pid)?.iter().any(is_confined),
        "it has a seccomp filter, which could kill it for one of the tracer's system calls; if the filter is a lenient one, as Docker's is, add --despite-seccomp; or {INSTEAD}"
    );
    Ok(libc.clone())
}

/// A thread's seccomp mode and its number of filters.
fn filters(status: &ProcStatus) -> [Option<u64>; 2] {
    ["Seccomp", "Seccomp_filters"].map(|name| status.number(name))
}

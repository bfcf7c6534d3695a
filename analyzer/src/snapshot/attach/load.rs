//! Loads the tracer into a process through a memfd, so the process need not see our file system.

use std::io::Write;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};

use super::inject::Injector;
use super::{MEMORY_FILE, spool};
use crate::snapshot::image::{Library, Live, Reader};

/// The tracer sees from this path that it has been attached. The `..` makes it a path that the
/// program would never use: `dlopen` returns an already loaded library if the name is the same.
const DESCRIPTORS: &str = "/proc/thread-self/fd/../fd/";

/// The addresses of what the tracer exports for us.
#[derive(Clone, Copy)]
pub(super) struct Exports {
    pub attach: u64,
    pub detach: u64,
    pub switches: u64,
}

/// A tracer that was attached earlier is still there, and is used again.
pub(super) fn tracer(injector: &mut Injector, libc: &Library, file: &Path) -> Result<Exports> {
    let find =
        |live: &Live| Library::all(live).into_iter().find(|it| it.name().starts_with(MEMORY_FILE));
    if find(&injector.live).is_none() {
        let contents =
            std::fs::read(file).with_context(|| format!("cannot read {}", file.display()))?;
        load(injector, libc, &contents)?;
        injector.live.refresh()?;
    }
    let tracer = find(&injector.live).context("the tracer is not among its libraries")?;
    let dangers = &mut injector.dangers.code;
    *dangers = dangers.iter().chain([tracer.range()]).collect();
    let reader = &mut Reader::new(&injector.live);
    let mut export = |name| {
        let symbol = tracer.symbol(reader, &format!("tracemalloc_{name}_1"));
        symbol.context("it has a tracer of another version")
    };
    Ok(Exports {
        attach: export("attach")?,
        detach: export("detach")?,
        switches: export("switches")?,
    })
}

fn load(injector: &mut Injector, libc: &Library, contents: &[u8]) -> Result<()> {
    let mut reader = Reader::new(&injector.live);
    let [syscall, dlopen, dlerror, old_dlopen] =
        ["syscall", "dlopen", "dlerror", "__libc_dlopen_mode"]
            .map(|name| libc.symbol(&mut reader, name));
    // Before glibc 2.34, dlopen is in a library that the program may not have.
    let (syscall, dlopen) =
        syscall.zip(dlopen.or(old_dlopen)).context("its libc cannot load libraries")?;
    let text = injector.text_address();

    let arguments = [libc::SYS_memfd_create as u64, text, libc::MFD_CLOEXEC.into()];
    let (number, error) = injector.call(syscall, arguments, b"tracemalloc")?;
    ensure!(number >= 0, "it cannot create a file in memory: {error}");
    let mut open = || {
        spool::open_memory_file(&injector.live, number as u32)?.write_all(contents)?;
        let (path, mode) = (format!("{DESCRIPTORS}{number}"), libc::RTLD_NOW | libc::RTLD_NODELETE);
        if injector.call(dlopen, [text, mode as u64, 0], path.as_bytes())?.0 > 0 {
            return Ok(());
        }
        // Calling `dlerror` also clears the message, so the program never sees it.
        let message = dlerror.and_then(|dlerror| injector.call(dlerror, [0; 3], b"").ok());
        let message =
            message.and_then(|(at, _)| Reader::new(&injector.live).string(at as u64, 1000));
        let message =
            String::from_utf8_lossy(message.as_deref().unwrap_or(b"no cause given")).into_owned();
        bail!(
            "it cannot load the tracer, which needs /proc, libgcc_s and a glibc as new as it was built for: {message}"
        )
    };
    let loaded = open();
    let closed = injector.call(syscall, [libc::SYS_close as u64, number as u64, 0], b"");
    loaded.and(closed.map(drop))
}

//! What the targets share. Any input may be refused; none may panic, hang or exhaust memory.

use std::path::PathBuf;
use std::sync::LazyLock;

use clap::Parser;
use tracemalloc::cli::Cli;
use tracemalloc::heap::HeapState;
use tracemalloc::input::Trace;

/// The reader looks at a trace's neighbours, so it gets a directory to itself.
static DIRECTORY: LazyLock<PathBuf> = LazyLock::new(|| {
    tempfile::Builder::new().prefix("tracemalloc-fuzz-").tempdir().unwrap().keep()
});

pub fn write(name: &str, bytes: &[u8]) -> PathBuf {
    let path = DIRECTORY.join(name);
    // Rewriting a file in place makes ext4 flush it.
    let _ = std::fs::remove_file(&path);
    std::fs::write(&path, bytes).unwrap();
    path
}

/// Opens `bytes` as a trace, and follows its heap and its stacks.
pub fn read(bytes: &[u8]) {
    let Ok(trace) = Trace::open(&write("trace", bytes)) else { return };
    assert!(trace.meta.complete() || !trace.meta.warnings.is_empty());
    let mut heap = HeapState::new(&trace.meta);
    let _ = trace.for_each(|event| {
        heap.apply(event);
        trace.meta.stacks.end(event.stack);
    });
}

/// Runs `analyze COMMAND TRACE OPTIONS` on `bytes`.
pub fn analyze(command: &str, bytes: &[u8]) {
    let path = write("trace", bytes);
    let mut words: Vec<&str> = ["analyze"].into_iter().chain(command.split(' ')).collect();
    words.insert(2, path.to_str().unwrap());
    let _ = Cli::try_parse_from(words).unwrap().run(&mut std::io::sink());
}

/// Takes a snapshot of `core`, and says whether that worked. If so, its trace must be whole.
pub fn snapshot(core: &[u8]) -> bool {
    let paths = [write("core", core), write("snapshot", b"")];
    let [core, output] = paths.each_ref().map(|path| path.to_str().unwrap());
    let command = Cli::try_parse_from(["analyze", "snapshot", "--core", core, "-o", output]);
    let is_read = command.unwrap().run(&mut std::io::sink()).is_ok();
    assert!(!is_read || Trace::open(&paths[1]).unwrap().meta.complete());
    is_read
}

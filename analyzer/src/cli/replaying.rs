//! What the commands that replay share: the progress bar, and keeping the results on Ctrl-C.

use std::process::ExitCode;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicBool, Ordering};

use indicatif::{ProgressBar, ProgressStyle};

/// Set by the first Ctrl-C after [`catch_interrupt`].
pub(super) static INTERRUPTED: AtomicBool = AtomicBool::new(false);

static BAR: LazyLock<ProgressBar> = LazyLock::new(|| {
    let style = ProgressStyle::with_template("replaying {bar:40} {pos} of {len}");
    ProgressBar::no_length().with_style(style.expect("the template is valid"))
});

/// Draws only on a terminal.
pub(super) fn show_progress(done: usize, all: usize) {
    BAR.set_length(all as u64);
    if done == 0 {
        BAR.reset();
    }
    if done < all { BAR.set_position(done as u64) } else { BAR.finish_and_clear() }
}

/// Keeps the bar out of what `print` prints.
pub(super) fn above_progress<T>(print: impl FnOnce() -> T) -> T {
    if BAR.length().is_none() { print() } else { BAR.suspend(print) }
}

/// Makes the first Ctrl-C set [`INTERRUPTED`]. A second one ends analyze as usual. If SIGINT is
/// ignored, as in a background job, it stays ignored.
pub(super) fn catch_interrupt() {
    extern "C" fn note(_: i32) {
        INTERRUPTED.store(true, Ordering::Relaxed);
    }
    // SAFETY: all zeros is a valid action, and the handler only stores to an atomic.
    unsafe {
        let mut action: libc::sigaction = std::mem::zeroed();
        libc::sigaction(libc::SIGINT, std::ptr::null(), &mut action);
        if action.sa_sigaction != libc::SIG_IGN {
            action.sa_sigaction = note as extern "C" fn(i32) as usize;
            action.sa_flags = libc::SA_RESETHAND | libc::SA_RESTART;
            libc::sigaction(libc::SIGINT, &action, std::ptr::null_mut());
        }
    }
}

pub(super) fn was_interrupted() -> bool {
    INTERRUPTED.load(Ordering::Relaxed)
}

/// The exit status: 0, or after Ctrl-C 130, as a shell would report it.
pub(super) fn status() -> ExitCode {
    ExitCode::from(if was_interrupted() { 128 + libc::SIGINT as u8 } else { 0 })
}

//! Puts a warning in a trace when a child, or the program after an exec, will be unable to write
//! its own.

use std::sync::atomic::Ordering::Relaxed;

use super::scratch::Scratch;
use super::{Occasion, Session};
use crate::sys::clock::{self, MEGATICK};
use crate::sys::{Errno, Text, file};

impl Session {
    pub fn may_lack_rights(&self) -> bool {
        self.may_lack_rights.load(Relaxed)
    }

    /// Runs in the parent.
    pub fn after_fork(&self, _: &mut Scratch) {
        if self.tracer.settings.children {
            self.warn_if_locked_out("forked a child");
        }
    }

    pub fn before_exec(&self, scratch: &mut Scratch) {
        const BRIEF: u64 = 128 * MEGATICK;
        // A child that execs soon after its fork needs no second census: its first shows the same.
        if !self.hints.is_forked || clock::now() > self.started + BRIEF {
            self.take_census(Occasion::End, scratch);
        }
        self.warn_if_locked_out("started another program");
    }

    /// The child or next program will have this process's rights. So this process can test them,
    /// and can still write the warning.
    fn warn_if_locked_out(&self, deed: &str) {
        if !self.may_lack_rights() {
            return;
        }
        let trace = self.trace.with(|trace| trace.descriptor.path.clone());
        let directory = file::join(file::split_name(&trace).0, b".");
        let nameless = file::open(directory.as_c_str(), libc::O_TMPFILE | libc::O_RDWR);
        if matches!(nameless, Err(Errno(libc::EACCES | libc::EPERM | libc::ENOENT | libc::EROFS)))
            && self.may_lack_rights.swap(false, Relaxed)
        {
            let text = Text::<256>::formatted(format_args!(
                "after changing its user or root directory, process {} {deed} that could not write a trace; record into a directory that it can still write to",
                self.identity.pid
            ));
            self.write_note("warning", |note| {
                _ = note.text("text", &*text).text("about", "untraced_heir")
            });
        }
    }
}

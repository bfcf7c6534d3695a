//! The two runs of `analyze why -- COMMAND`: one to record, and one to verify a cure.

use std::ffi::OsString;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, ensure};

use super::common::{say, warn};
use crate::answer::cures::Advice;
use crate::answer::why::{Chosen, Verifier};
use crate::input::native::traces_beside;
use crate::record::rerun::{self, Ended};
use crate::words::duration;

/// The times of files come from a coarse clock.
const FILE_TIME_LAG: Duration = Duration::from_millis(20);

/// The user's command.
pub(super) struct Subject<'a> {
    words: &'a [OsString],
    /// Whether the command's output goes to standard error, because standard output is for JSON.
    keeps_off_stdout: bool,
    /// The initial offset of standard input, to rewind it for the second run. -1 if it cannot seek.
    input_offset: libc::off_t,
}

pub(super) struct Recording {
    pub traces: Vec<PathBuf>,
    pub ended: Ended,
}

impl<'a> Subject<'a> {
    pub fn new(words: &'a [OsString], keeps_off_stdout: bool) -> Subject<'a> {
        // SAFETY: it touches no memory.
        let input_offset = unsafe { libc::lseek(libc::STDIN_FILENO, 0, libc::SEEK_CUR) };
        Subject { words, keeps_off_stdout, input_offset }
    }

    pub fn record(&self, output: &Path) -> Result<Recording> {
        let mut command = self.command("/proc/self/exe".as_ref());
        command
            .arg0("analyze")
            .args(["record", "--no-hint", "-o"])
            .arg(output)
            .arg("--")
            .args(self.words);
        let start = SystemTime::now() - FILE_TIME_LAG;
        let ended = rerun::run(&mut command, None, None).context("cannot start the recording")?;

        let is_new =
            |path: &Path| path.metadata().and_then(|it| it.modified()).is_ok_and(|it| it >= start);
        let mut new: Vec<_> = traces_beside(output).filter(|(path, _)| is_new(path)).collect();
        if let Some(run) = new.iter().find(|(path, _)| path == output).map(|(_, first)| first.run) {
            new.retain(|(_, process)| process.run == run);
        }
        ensure!(!new.is_empty(), "there is no trace of {} to explain", self.words[0].display());
        if let (Some(code @ 1..), None) = (ended.status.code(), ended.stop()) {
            warn(&format!("{} ended with status {code}", self.words[0].display()));
        }
        Ok(Recording { traces: new.into_iter().map(|(path, _)| path).collect(), ended })
    }

    /// Runs the command under the best cure that needs no change of code, and adds the measured RSS
    /// to the advice. If that is not possible, it adds a caveat that says why.
    pub fn verify(&self, chosen: &Chosen, recording: Ended, advice: &mut Advice) {
        let mut cures = advice.cures.iter_mut();
        let Some((environment, cure)) = cures.find_map(|it| Some((it.environment.clone()?, it)))
        else {
            let only = if advice.cures.is_empty() { "" } else { " without a change of code" };
            return advice.caveats.push(format!(
                "The command was not run again, as there is no cure to verify{only}."
            ));
        };
        let verifier = Verifier::new(chosen, recording);
        let limit =
            verifier.stop().map(|stop| format!(", for {}", duration(stop.after.as_nanos() as u64)));
        say(&format!("running it again, untraced, on {}{}", cure.name, limit.unwrap_or_default()));

        let mut command = self.command(&self.words[0]);
        environment.apply(command.args(&self.words[1..]));
        if self.input_offset >= 0 {
            // SAFETY: it touches no memory.
            unsafe { libc::lseek(libc::STDIN_FILENO, self.input_offset, libc::SEEK_SET) };
        }
        match verifier.measure(&mut command) {
            Ok(bytes) => advice.note_measured(bytes),
            Err(error) => {
                advice.caveats.push(format!("The run under the cure was not measured: {error:#}."))
            }
        }
    }

    fn command(&self, program: &std::ffi::OsStr) -> Command {
        let mut command = Command::new(program);
        if self.keeps_off_stdout {
            command.stdout(std::io::stderr());
        }
        command
    }
}

//! The flags of every command that names code.

use std::collections::BTreeSet;
use std::convert::Infallible;
use std::path::PathBuf;
use std::sync::Mutex;

use tracemalloc_trace::python::MODULE_PATH;

use super::common::{self, directory};
use crate::symbols::{self, Pattern};

#[derive(clap::Args, Debug, Clone, Default)]
pub struct NamingArgs {
    /// Look for programs, libraries and debug files under DIR first
    #[arg(long, value_name = "DIR", value_parser = directory)]
    sysroot: Option<PathBuf>,
    /// Blame the caller of this function or library instead; * matches any text (repeatable)
    #[arg(long, value_name = "NAME", value_parser = skipped)]
    skip: Vec<Pattern>,
    /// Keep this function as a site, even if the trace shows it to be a wrapper (repeatable)
    #[arg(long, value_name = "NAME", value_parser = blamed)]
    blame: Vec<Pattern>,
    /// Blame native code, even where a stack has Python's frames
    #[arg(long)]
    native: bool,
}

/// The patterns given to `--skip` and `--blame`. They are global because a command may read many
/// traces, and a pattern needs to match in only one of them.
static GIVEN: Mutex<Vec<Pattern>> = Mutex::new(Vec::new());

fn skipped(name: &str) -> Result<Pattern, Infallible> {
    Ok(watched(name.into()))
}

fn blamed(name: &str) -> Result<Pattern, Infallible> {
    Ok(watched(Pattern::from(name).blamed()))
}

fn watched(pattern: Pattern) -> Pattern {
    let pattern = pattern.watched();
    GIVEN.lock().into_iter().for_each(|mut given| given.push(pattern.clone()));
    pattern
}

/// Warns of each pattern that matched nothing. Call it when the command is done.
pub(super) fn warn_of_unmatched() {
    let Ok(given) = GIVEN.lock() else { return };
    for pattern in given.iter().filter(|pattern| pattern.matched_nothing()) {
        let flag = if pattern.is_blamed() { "--blame" } else { "--skip" };
        common::warn(&format!(
            "{flag} {pattern} matches no function or library; `analyze sites --stacks` shows their names, and * matches any text"
        ));
    }
}

/// A command may resolve a trace's names several times, but each warning should appear once.
fn warn_once(message: &str) {
    static TOLD: Mutex<BTreeSet<String>> = Mutex::new(BTreeSet::new());
    if TOLD.lock().is_ok_and(|mut told| told.insert(message.into())) {
        common::warn(message);
    }
}

impl NamingArgs {
    /// Missing and rebuilt files are reported on stderr.
    pub fn options(&self) -> symbols::Options {
        let NamingArgs { sysroot, mut skip, blame, native } = self.clone();
        skip.extend(blame);
        skip.extend(native.then(|| MODULE_PATH.into()));
        symbols::Options { sysroot, skip, warn: Some(warn_once) }
    }

    /// Warns that the given flags have no effect `when`, such as "without --sites".
    pub fn warn_of_unused(&self, when: &str) {
        let flags = [("--sysroot", self.sysroot.is_some()), ("--skip", !self.skip.is_empty())];
        common::warn_of_unused(&flags, when);
        let flags = [("--blame", !self.blame.is_empty()), ("--native", self.native)];
        common::warn_of_unused(&flags, when);
    }
}

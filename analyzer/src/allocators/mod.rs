//! What is known about each real allocator. To add one, write its file and list it in [`ALL`].

mod environment;
mod glibc;
mod jemalloc;
mod mimalloc;
mod remedy;
mod settings;
mod tcmalloc;

use std::path::{Path, PathBuf};

pub(crate) use environment::{Environment, Wanted};
pub(crate) use glibc::{GLIBC, TRIM_LIBRARY, TRIM_OPTION};
pub(crate) use remedy::{Remedy, Situation, Trouble};
pub(crate) use settings::{Setting, Settings, Variables};

/// Among cures that are equally good, those of an earlier allocator come first.
pub(crate) static ALL: [&Known; 4] =
    [&GLIBC, &jemalloc::JEMALLOC, &tcmalloc::TCMALLOC, &mimalloc::MIMALLOC];

#[derive(Debug)]
pub(crate) struct Known {
    /// The name that `--with` takes and that traces store.
    pub name: &'static str,
    /// Its library's file names, the preferred one first. Empty for glibc, which is always loaded.
    files: &'static [&'static str],
    /// The package to install: on Debian and Ubuntu, and on Fedora.
    pub packages: [&'static str; 2],
    /// The settings that `--with` takes for it. Completes "NAME with …".
    pub help: &'static str,
    /// Puts a setting, as the user typed it, into the variables.
    write: fn(&mut Variables, &Setting) -> anyhow::Result<()>,
    /// Reads the settings in an environment variable. `None` if this allocator ignores the
    /// variable.
    read: fn(name: &str, value: &str) -> Option<settings::Reading>,
    /// The settings worth trying. Among those that are equally good, the earlier comes first.
    pub remedies: &'static [Remedy],
    /// An untested suggestion, as one sentence, for giving free pages back to the system.
    pub release_advice: &'static str,
}

impl PartialEq for Known {
    fn eq(&self, other: &Known) -> bool {
        self.name == other.name
    }
}

impl Eq for Known {}

pub(crate) fn named(name: &str) -> Option<&'static Known> {
    ALL.into_iter().find(|known| known.name == name)
}

/// The allocator that a trace names. A trace from another tool names none, and counts as glibc's.
pub(crate) fn recorded(name: &str) -> Option<&'static Known> {
    if name.is_empty() { Some(&GLIBC) } else { named(name) }
}

/// The allocator that a library belongs to, going by its file name.
pub(crate) fn of_library(path: &Path) -> Option<&'static Known> {
    let file = path.file_name()?.to_str()?.strip_prefix("lib")?;
    ALL.into_iter().find(|known| known.is_library() && file.starts_with(known.name))
}

/// `glibc, jemalloc, …`
pub(crate) fn names() -> String {
    ALL.map(|known| known.name).join(", ")
}

impl Known {
    /// Whether it is a separate library, which holds for all but glibc.
    pub fn is_library(&self) -> bool {
        !self.files.is_empty()
    }

    /// Finds its library in `directories`. If that is empty, it looks in `LD_LIBRARY_PATH` and the
    /// system's directories.
    pub fn find(&self, directories: &[PathBuf]) -> Option<PathBuf> {
        let multiarch = format!("/usr/lib/{}-linux-gnu", std::env::consts::ARCH);
        let usual = ["/usr/local/lib", "/usr/local/lib64", &multiarch, "/usr/lib64", "/usr/lib"];
        let own = std::env::var_os("LD_LIBRARY_PATH").unwrap_or_default();
        let own = std::env::split_paths(&own).filter(|path| path.is_absolute());
        let usual: Vec<PathBuf> = own.chain(usual.map(PathBuf::from)).collect();
        let directories = if directories.is_empty() { &usual } else { directories };
        let paths = directories.iter().flat_map(|it| self.files.iter().map(|file| it.join(file)));
        paths.filter(|path| path.is_file()).find_map(|it| std::path::absolute(it).ok())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_remedy_is_a_valid_setting_that_reads_back() {
        for known in ALL {
            for remedy in known.remedies {
                let variables = known.variables(&Settings::parse(remedy.settings)).unwrap();
                let pairs: Vec<_> = variables.iter().map(|(k, v)| format!("{k}={v}")).collect();
                let again = known.variables(&known.settings_in(&pairs)).unwrap();
                assert_eq!(again, variables, "{}:{}", known.name, remedy.settings);
            }
        }
    }
}

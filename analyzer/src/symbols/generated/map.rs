//! Finds the perf map that the traced process wrote, and refuses any other.

use std::fs::{File, Metadata};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use foldhash::HashMap;

use super::labels;
use crate::input::Life;
use crate::input::foreign::perf_map;

/// A runtime may write its map a little after the tracer's last write.
const SECONDS_AFTER_END: u64 = 60;

/// Where a runtime writes it, whatever `TMPDIR` says.
pub(crate) fn path(pid: u64) -> PathBuf {
    format!("/tmp/perf-{pid}.map").into()
}

/// The label of each of the sorted return `addresses` that has exactly one.
pub(super) fn labels(
    life: &Life,
    sysroot: Option<&Path>,
    addresses: &[u64],
    warn: impl Fn(String),
) -> HashMap<u64, String> {
    let Some((path, file)) = open(life, sysroot, &warn) else { return HashMap::default() };
    let mut found: Vec<Found> = addresses.iter().map(|_| Found::Nothing).collect();
    let read = perf_map::read(file, |entry| {
        // A call may be the last instruction, so a return address can be the end but not the start.
        let first = addresses.partition_point(|&address| address <= entry.start);
        let count = addresses[first..].partition_point(|it| it - entry.start <= entry.size);
        found[first..][..count].iter_mut().for_each(|found| found.add(entry.name));
    });
    if let Err(error) = read {
        warn(format!("some names in {} cannot be read: {error:#}", path.display()));
    }
    let only = |(&address, found)| match found {
        Found::One(label) => Some((address, label)),
        _ => None,
    };
    addresses.iter().zip(found).filter_map(only).collect()
}

enum Found {
    Nothing,
    One(String),
    /// The runtime reused the address, and a map does not say when.
    Several,
}

impl Found {
    fn add(&mut self, label: &str) {
        match self {
            Found::Nothing => *self = Found::One(label.into()),
            Found::One(known) if labels::parse(known) != labels::parse(label) => {
                *self = Found::Several
            }
            _ => {}
        }
    }
}

fn open(life: &Life, sysroot: Option<&Path>, warn: impl Fn(String)) -> Option<(PathBuf, File)> {
    let usual = path(life.pid);
    let name = usual.file_name()?;
    let copies =
        sysroot.into_iter().flat_map(|root| [root.join("tmp").join(name), root.join(name)]);
    copies.chain([usual.clone()]).find_map(|path| {
        // Anyone can put a link or a pipe in /tmp.
        let flags = libc::O_NOFOLLOW | libc::O_NONBLOCK;
        let file = File::options().read(true).custom_flags(flags).open(&path);
        let objection = match file.and_then(|file| Ok((file.metadata()?, file))) {
            Err(error) if error.kind() == std::io::ErrorKind::NotFound => return None,
            Err(error) if error.raw_os_error() == Some(libc::ELOOP) => "it is a link".into(),
            Err(error) => error.to_string(),
            Ok((about, file)) => match objection(&about, life, path != usual) {
                None => return Some((path, file)),
                Some(objection) => objection.into(),
            },
        };
        let path = path.display();
        warn(format!("{path} is not used, as {objection}; if it is the right map, copy it to a directory and name that with --sysroot"));
        None
    })
}

/// Why the file cannot be this process's map. A copy that the user named is trusted, as its owner
/// and date are those of the copying.
fn objection(file: &Metadata, life: &Life, is_copy: bool) -> Option<&'static str> {
    // SAFETY: it has no effects.
    let users = [life.user, unsafe { libc::geteuid() }];
    let written = file.mtime() as u64;
    Some(match () {
        () if !file.is_file() => "it is no regular file",
        () if is_copy => return None,
        () if !users.contains(&file.uid()) => "it belongs to another user",
        // The times of files come from a clock that lags.
        () if written.saturating_add(1) < life.from => "it is older than the traced process",
        () if written > life.until.saturating_add(SECONDS_AFTER_END) => {
            "it was written after the traced process ended"
        }
        () => return None,
    })
}

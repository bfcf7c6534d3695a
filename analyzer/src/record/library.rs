//! Finds one of our shared libraries, or unpacks the copy that this program carries.

use std::env::var_os;
use std::ffi::CString;
use std::fs::{DirBuilder, Permissions};
use std::io::Write;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};

use crate::allocators::TRIM_LIBRARY;

struct Library {
    name: &'static str,
    carried: &'static [u8],
}

static TRACER: Library =
    Library { name: "libtracemalloc.so", carried: include_bytes!(env!("CARRIED_LIBRARY")) };
static TRIM: Library =
    Library { name: TRIM_LIBRARY, carried: include_bytes!(env!("CARRIED_TRIM_LIBRARY")) };

/// An XDG variable, and its default relative to the home directory.
const CACHE: (&str, &str) = ("XDG_CACHE_HOME", ".cache");
const DATA: (&str, &str) = ("XDG_DATA_HOME", ".local/share");

/// The tracer.
pub fn find() -> Result<PathBuf> {
    find_in(&TRACER, &[CACHE])
}

/// The library that trims. Users paste its path into a service's configuration, so the data
/// directory is preferred to the cache, which may be cleared.
pub(crate) fn find_trim() -> Result<PathBuf> {
    find_in(&TRIM, &[DATA, CACHE])
}

fn find_in(library: &Library, bases: &[(&str, &str)]) -> Result<PathBuf> {
    if let Some(installed) = installed(library.name) {
        return Ok(installed);
    }
    let own = bases.iter().filter_map(|(variable, usual)| {
        let base = var_os(variable).map(PathBuf::from).filter(|path| path.is_absolute());
        Some(base.or_else(|| Some(PathBuf::from(var_os("HOME")?).join(usual)))?.join("tracemalloc"))
    });
    let temporary = std::env::temp_dir().join(format!("tracemalloc-{}", user()));
    let mut causes = Vec::new();
    for directory in own.chain([temporary]) {
        match unpack(library, &directory) {
            Ok(path) => return Ok(path),
            Err(error) => causes.push(format!("{}: {error:#}", directory.display())),
        }
    }
    let (name, causes, variable) = (library.name, causes.join("; "), bases[0].0);
    bail!("cannot unpack {name} ({causes}); set {variable} to a directory of your own")
}

/// Looks beside this program, as in a build directory, and where the tarball or the package
/// installs the library.
fn installed(name: &str) -> Option<PathBuf> {
    let program = std::env::current_exe().ok()?;
    let (bin, prefix) = (program.parent()?, program.parent()?.parent()?);
    let debian = format!("lib/{}-linux-gnu", std::env::consts::ARCH);
    let directories = [bin.into(), prefix.join("lib"), prefix.join(debian)];
    // Anyone can put a file in a directory such as /tmp.
    let is_trusted = |path: &PathBuf| {
        path.metadata().is_ok_and(|file| file.is_file() && [0, user()].contains(&file.uid()))
    };
    directories
        .map(|directory: PathBuf| directory.join(name))
        .into_iter()
        .filter(is_trusted)
        .find(|path| can_preload(path))
}

/// `LD_PRELOAD` splits at spaces and colons, and has no way to quote them.
fn can_preload(path: &Path) -> bool {
    !path.as_os_str().as_bytes().iter().any(|byte| b" :$".contains(byte))
}

fn user() -> u32 {
    // SAFETY: geteuid has no preconditions.
    unsafe { libc::geteuid() }
}

fn unpack(&Library { name, carried }: &Library, directory: &Path) -> Result<PathBuf> {
    // Each build has a folder of its own, so a running program's library is never replaced.
    let directory = directory.join(format!("{:08x}", crc32fast::hash(carried)));
    DirBuilder::new().recursive(true).mode(0o755).create(&directory)?;
    let directory = directory.canonicalize()?;
    ensure!(
        can_preload(&directory),
        "LD_PRELOAD cannot name a path with a space, colon or dollar sign"
    );
    ensure!(allows_code(&directory), "its file system is mounted noexec");
    for (depth, folder) in directory.ancestors().enumerate() {
        let found = folder.metadata()?;
        // Others cannot move our entries in a sticky folder, though they can add their own.
        let is_shared =
            found.mode() & 0o022 != 0 && (depth < 2 || found.mode() & libc::S_ISVTX == 0);
        ensure!(
            [0, user()].contains(&found.uid()) && !is_shared,
            "others can write to {}",
            folder.display()
        );
    }

    let library = directory.join(name);
    if !std::fs::read(&library).is_ok_and(|bytes| bytes == carried) {
        let mut file = tempfile::NamedTempFile::new_in(&directory)?;
        file.write_all(carried)?;
        file.as_file().set_permissions(Permissions::from_mode(0o644))?;
        file.persist(&library).context("cannot put the library in place")?;
    }
    Ok(library)
}

fn allows_code(directory: &Path) -> bool {
    let Ok(path) = CString::new(directory.as_os_str().as_bytes()) else { return false };
    // SAFETY: the path ends in a NUL, and all zeros is a valid statvfs.
    unsafe {
        let mut mount: libc::statvfs = std::mem::zeroed();
        libc::statvfs(path.as_ptr(), &mut mount) != 0 || mount.f_flag & libc::ST_NOEXEC == 0
    }
}

//! Writes a command's result to the file that the user named.

use std::fs::{File, Permissions};
use std::io::{self, BufWriter, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, Result, anyhow, bail, ensure};
use tempfile::NamedTempFile;

use super::common::is_dash;
use crate::input::native;
use crate::words::{bytes, printable};

/// Replaces `path` only once `write` has succeeded, and never if it is a trace or among `inputs`.
pub fn write_file(
    path: &Path,
    inputs: &[&PathBuf],
    write: impl FnOnce(&mut dyn Write) -> Result<()>,
) -> Result<()> {
    let cannot_write = || format!("cannot write {}", path.display());
    refuse_directory(path)?;
    let fill = |file: &File| {
        let mut file = BufWriter::with_capacity(1 << 16, file);
        // An error from the input already names its file.
        write(&mut file).map_err(|error| match error.chain().next() {
            Some(cause) if cause.is::<io::Error>() => error.context(cannot_write()),
            _ => error,
        })?;
        file.flush().with_context(cannot_write)
    };
    // A pipe or a device, such as /dev/stdout, cannot be replaced.
    if path.starts_with("/dev") && !path.starts_with("/dev/shm") || path.exists() && !path.is_file()
    {
        return fill(&File::options().append(true).open(path).with_context(cannot_write)?);
    }
    let target = path.canonicalize().unwrap_or_else(|_| path.into());
    if inputs.iter().any(|input| input.canonicalize().is_ok_and(|input| input == target))
        || File::open(path).is_ok_and(|file| native::recognises(&file))
    {
        bail!("{}: that would replace a trace or an input; name another file", cannot_write());
    }
    let temporary = temporary_beside(&target).with_context(cannot_write)?;
    fill(temporary.as_file())?;
    if let Ok(replaced) = target.metadata() {
        temporary.as_file().set_permissions(replaced.permissions()).with_context(cannot_write)?;
    }
    temporary.persist(target).map(drop).with_context(cannot_write)
}

/// Checks that `path` can be written, without writing it.
pub(super) fn require_writable(path: &Path) -> Result<()> {
    refuse_directory(path)?;
    temporary_beside(path).map(drop).with_context(|| format!("cannot write {}", path.display()))
}

fn refuse_directory(path: &Path) -> Result<()> {
    ensure!(!path.is_dir(), "cannot write {}: it is a directory; name a file", path.display());
    Ok(())
}

pub(super) fn temporary_beside(path: &Path) -> Result<NamedTempFile> {
    let (mut builder, directory) = (tempfile::Builder::new(), path.with_file_name("."));
    let temporary = builder.permissions(Permissions::from_mode(0o666)).tempfile_in(&directory);
    // The error would name the temporary file, which means nothing to the user.
    temporary.map_err(|error| match directory.exists() {
        true => {
            anyhow!("no file can be created in its directory ({}); choose another", error.kind())
        }
        false => anyhow!("its directory does not exist; create it, or choose another"),
    })
}

/// Checks that `path` can be written before it calls `make`, which may take long.
pub(super) fn save(
    path: &Path,
    inputs: &[&PathBuf],
    out: &mut dyn Write,
    make: impl FnOnce() -> Result<Vec<u8>>,
) -> Result<ExitCode> {
    if is_dash(path) {
        out.write_all(&make()?)?;
        return Ok(ExitCode::SUCCESS);
    }
    let mut size = 0;
    write_file(path, inputs, |file| {
        let contents = make()?;
        size = contents.len() as u64;
        Ok(file.write_all(&contents)?)
    })?;
    report_written(path, size);
    Ok(ExitCode::SUCCESS)
}

pub(super) fn report_written(path: &Path, size: u64) {
    // A closed stderr must not undo the result.
    let _ =
        writeln!(io::stderr(), "wrote {} ({})", printable(&path.to_string_lossy()), bytes(size));
}

/// Checks that the file named by `-o` can take a trace.
pub(super) fn require_trace_file(path: &Path) -> Result<()> {
    ensure!(!is_dash(path), "a trace cannot go to standard output; name a file with -o");
    require_writable(path)
}

/// Checks that a trace can be saved at `path`. Call it before stopping or attaching to a process.
pub(super) fn require_trace_destination(path: &Path) -> Result<()> {
    require_trace_file(path)?;
    let is_plain = path.symlink_metadata().map_or(true, |found| found.is_file());
    ensure!(is_plain, "cannot write {}: it is not a plain file; name another", path.display());
    Ok(())
}

/// Writes a trace to `path`, and returns its size. Like the tracer, it renames an existing file to
/// `path.old`.
pub(super) fn save_trace(path: &Path, write: impl FnOnce(&File) -> Result<()>) -> Result<u64> {
    let save = || -> Result<u64> {
        let new = temporary_beside(path)?;
        write(new.as_file())?;
        if path.metadata().is_ok_and(|found| found.len() > 0) {
            let mut old = path.as_os_str().to_owned();
            old.push(".old");
            std::fs::rename(path, old)?;
        }
        Ok(new.persist(path)?.metadata()?.len())
    };
    save().with_context(|| format!("cannot write {}", path.display()))
}

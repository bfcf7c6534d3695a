//! Tells beforehand whether the loader will preload anything into a program.

use std::ffi::OsStr;
use std::fs::File;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};

use object::elf::{FileHeader64, PT_INTERP};
use object::read::elf::{FileHeader, ProgramHeader};
use object::{LittleEndian, ReadCache};

use crate::processor::{ELF_MACHINE, NAME};

/// The file that running `name` would run.
pub fn locate(name: &OsStr) -> Option<PathBuf> {
    if name.as_bytes().contains(&b'/') {
        return Some(PathBuf::from(name)).filter(|path| path.exists());
    }
    std::env::split_paths(&std::env::var_os("PATH")?)
        .map(|directory| directory.join(name))
        .find(|path| is_executable(path))
}

pub fn is_executable(path: &Path) -> bool {
    path.metadata().is_ok_and(|file| file.is_file() && file.mode() & 0o111 != 0)
}

/// Why the tracer cannot get into this program, and what to do about it.
pub fn obstacle(path: &Path) -> Option<String> {
    let path = interpreter(path).unwrap_or_else(|| path.into());
    let why = privilege(&path).or_else(|| linkage(&path))?;
    Some(format!("{} {why}", path.display()))
}

fn start_of(path: &Path) -> Option<Vec<u8>> {
    let mut start = vec![0; 256];
    let len = path.is_file().then(|| File::open(path).ok())??.read_at(&mut start, 0).ok()?;
    start.truncate(len);
    Some(start)
}

fn interpreter(script: &Path) -> Option<PathBuf> {
    let start = start_of(script)?;
    let name =
        start.strip_prefix(b"#!")?.trim_ascii_start().split(u8::is_ascii_whitespace).next()?;
    Some(OsStr::from_bytes(name).into())
}

fn privilege(path: &Path) -> Option<String> {
    let file = path.metadata().ok()?;
    let name = std::ffi::CString::new(path.as_os_str().as_bytes()).ok()?;
    // SAFETY: both strings end in a NUL, and a length of 0 asks only whether the attribute exists.
    let (user, group, has_capabilities) = unsafe {
        let len =
            libc::getxattr(name.as_ptr(), c"security.capability".as_ptr(), std::ptr::null_mut(), 0);
        (libc::getuid(), libc::getgid(), len > 0)
    };
    let kind = match () {
        () if file.mode() & libc::S_ISUID != 0 && file.uid() != user => "is setuid",
        () if file.mode() & libc::S_ISGID != 0 && file.gid() != group => "is setgid",
        () if has_capabilities && user != 0 => "has file capabilities",
        () => return None,
    };
    Some(format!(
        "{kind}, so the loader ignores LD_PRELOAD; run it as its owner, or trace a plain copy"
    ))
}

fn linkage(path: &Path) -> Option<String> {
    start_of(path).filter(|start| start.starts_with(b"\x7fELF"))?;
    let file = ReadCache::new(File::open(path).ok()?);
    let header = FileHeader64::<LittleEndian>::parse(&file).ok();
    let Some(header) = header.filter(|header| header.e_machine(LittleEndian) == ELF_MACHINE) else {
        return Some(format!("is not an {NAME} program, and the tracer loads into no other kind"));
    };
    let segments = header.program_headers(LittleEndian, &file).ok()?;
    let Some(loader) = segments.iter().find(|segment| segment.p_type(LittleEndian) == PT_INTERP)
    else {
        let is_the_loader = path.canonicalize().ok()?.file_name()?.as_bytes().starts_with(b"ld-");
        return (!is_the_loader).then(|| {
            "is statically linked, so nothing can be preloaded into it; link it dynamically".into()
        });
    };
    let loader = loader.interpreter(LittleEndian, &file).ok()??;
    memchr::memmem::find(loader, b"ld-musl")
        .map(|_| "uses musl, and the tracer needs glibc; build it against glibc".into())
}

//! Finds the very files that a module was loaded from, and refuses any other build of them.

use std::ffi::OsStr;
use std::fs::File;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use memmap2::Mmap;
use object::Object;

use crate::input::Module;

const DEBUG_DIRECTORY: &str = "/usr/lib/debug";

pub struct Elf {
    pub path: PathBuf,
    bytes: Mmap,
    stamp: (u64, u64),
}

impl Elf {
    fn open(path: PathBuf) -> Option<Elf> {
        // Opening a pipe or a device could wait for ever.
        let about = path.metadata().ok().filter(|about| about.is_file())?;
        // SAFETY: the mapping is only read, and linkers replace a file rather than write into it.
        let bytes = unsafe { Mmap::map(&File::open(&path).ok()?) }.ok()?;
        Some(Elf { path, bytes, stamp: (about.len(), about.mtime() as u64) })
    }

    pub fn parse(&self) -> Option<object::File<'_>> {
        object::File::parse(&*self.bytes).ok()
    }

    fn has_build_id(&self, id: &[u8]) -> bool {
        self.parse().is_some_and(|file| file.build_id() == Ok(Some(id)))
    }

    fn has_dwarf(&self) -> bool {
        self.parse().is_some_and(|file| file.has_debug_symbols())
    }

    fn is_build_of(&self, module: &Module) -> bool {
        match module.build_id.as_slice() {
            [] => module.file_stamp.is_none_or(|stamp| stamp == self.stamp),
            id => self.has_build_id(id),
        }
    }
}

/// At least one of `code` and `debug` is there.
pub struct Files {
    pub code: Option<Elf>,
    pub debug: Option<Elf>,
    /// The debug information that `dwz` moved to a file shared by a whole package.
    pub shared_debug: Option<PathBuf>,
}

impl Files {
    pub fn with_dwarf(&self) -> Option<&Elf> {
        self.debug.iter().chain(&self.code).find(|elf| elf.has_dwarf())
    }
}

/// The error is a warning for the user.
pub fn find(module: &Module, sysroot: Option<&Path>) -> Result<Files, String> {
    let search = Search { sysroot };
    let mut paths = search.copies_of(&module.path);
    if let Some(sysroot) = sysroot {
        paths.extend(module.path.file_name().map(|name| sysroot.join(name)));
        // With nothing to compare, this machine's file of that name could be any build.
        if module.build_id.is_empty() && module.file_stamp.is_none() {
            paths.retain(|path| path.starts_with(sysroot));
        }
    }
    let (right, wrong): (Vec<Elf>, Vec<Elf>) =
        paths.into_iter().filter_map(Elf::open).partition(|elf| elf.is_build_of(module));
    let code = right.into_iter().next();
    let debug = match &code {
        Some(code) if code.has_dwarf() => None,
        _ => search
            .by_build_id(&module.build_id)
            .or_else(|| search.by_debug_link(code.as_ref()?, &module.path)),
    };
    if code.is_none() && debug.is_none() {
        return Err(warning(module, wrong.first()));
    }
    let mut files = Files { code, debug, shared_debug: None };
    files.shared_debug = files.with_dwarf().and_then(|elf| search.by_alt_link(elf));
    Ok(files)
}

fn warning(module: &Module, other_build: Option<&Elf>) -> String {
    let cause = match other_build {
        None => format!("cannot open {}", module.path.display()),
        Some(elf) => format!(
            "{} has been rebuilt or replaced since it was traced (its {})",
            elf.path.display(),
            if module.build_id.is_empty() { "size or date differs" } else { "build id differs" }
        ),
    };
    format!(
        "{cause}, so its frames show as module+offset; point --sysroot at the traced build, or run `analyze symbolize` right after recording"
    )
}

struct Search<'a> {
    sysroot: Option<&'a Path>,
}

impl Search<'_> {
    /// `path` in the sysroot, then on this machine.
    fn copies_of(&self, path: &Path) -> Vec<PathBuf> {
        self.sysroot.map(|root| under(root, path)).into_iter().chain([path.into()]).collect()
    }

    fn by_build_id(&self, id: &[u8]) -> Option<Elf> {
        let (first, rest) = id.split_first()?;
        let rest: String = rest.iter().map(|byte| format!("{byte:02x}")).collect();
        let path = format!("{DEBUG_DIRECTORY}/.build-id/{first:02x}/{rest}.debug");
        let copies = self.copies_of(Path::new(&path));
        copies.into_iter().filter_map(Elf::open).find(|elf| elf.has_build_id(id))
    }

    /// Looks where GDB does: beside the file, in `.debug` there, and under the debug directory.
    fn by_debug_link(&self, code: &Elf, traced_path: &Path) -> Option<Elf> {
        let (name, checksum) = code.parse()?.gnu_debuglink().ok()??;
        let (name, beside) = (OsStr::from_bytes(name), code.path.parent()?);
        let global = under(Path::new(DEBUG_DIRECTORY), &traced_path.with_file_name(name));
        let paths = [beside.join(name), beside.join(".debug").join(name)];
        let mut files = paths.into_iter().chain(self.copies_of(&global)).filter_map(Elf::open);
        files.find(|elf| crc32fast::hash(&elf.bytes) == checksum)
    }

    fn by_alt_link(&self, debug: &Elf) -> Option<PathBuf> {
        let (path, id) = debug.parse()?.gnu_debugaltlink().ok()??;
        let path = debug.path.canonicalize().ok()?.parent()?.join(OsStr::from_bytes(path));
        let mut files = self.copies_of(&path).into_iter().filter_map(Elf::open);
        Some(files.find(|elf| elf.has_build_id(id)).or_else(|| self.by_build_id(id))?.path)
    }
}

fn under(root: &Path, path: &Path) -> PathBuf {
    root.join(path.strip_prefix("/").unwrap_or(path))
}

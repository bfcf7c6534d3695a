//! Finds the very files that a module was loaded from, and refuses any other build of them.

use std::ffi::OsStr;
use std::fs::File;
use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use memmap2::Mmap;
use object::{Object, ObjectSection};

use super::{debuginfod, sysroot};
use crate::input::Module;

const DEBUG_DIRECTORY: &str = "/usr/lib/debug";
const MAX_MINI_DEBUG_INFO: u64 = 256 << 20;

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

    /// The symbols that Fedora and its kin leave in a stripped file, as an ELF file of their own.
    pub fn mini_debug_info(&self) -> Option<Vec<u8>> {
        let packed = self.parse()?.section_by_name(".gnu_debugdata")?.data().ok()?;
        let mut bytes = Vec::new();
        let reader = xz4rust::XzReader::new(std::io::Cursor::new(packed.to_vec()));
        reader.take(MAX_MINI_DEBUG_INFO).read_to_end(&mut bytes).ok()?;
        Some(bytes)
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

/// The error is a warning for the user. Lesser problems, after which a file is still found, go to
/// `warn`.
pub fn find(
    module: &Module,
    sysroot: Option<&Path>,
    warn: &dyn Fn(String),
) -> Result<Files, String> {
    let search = Search { sysroot, warn };
    let mut paths = sysroot.map(|root| sysroot::places(root, &module.path)).unwrap_or_default();
    // With nothing to compare, this machine's file of that name could be any build.
    if sysroot.is_none() || !module.build_id.is_empty() || module.file_stamp.is_some() {
        paths.push(module.path.clone());
    }
    let (mut right, wrong): (Vec<Elf>, Vec<Elf>) =
        paths.into_iter().filter_map(Elf::open).partition(|elf| elf.is_build_of(module));
    if !module.build_id.is_empty() {
        // Prefer a file with debug information: a device has the stripped one, and its build
        // directory the whole one.
        right.sort_by_key(|elf| !elf.has_dwarf());
    }
    let code = right.into_iter().next();
    let debug = match &code {
        Some(code) if code.has_dwarf() => None,
        _ => search
            .by_build_id(&module.build_id)
            .or_else(|| search.by_debug_link(code.as_ref()?, &module.path))
            .or_else(|| search.beside(module))
            .or_else(|| search.on_servers(&module.build_id)),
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
    warn: &'a dyn Fn(String),
}

impl Search<'_> {
    /// `path` in the sysroot, then on this machine.
    fn copies_of(&self, path: &Path) -> Vec<PathBuf> {
        let copy = self.sysroot.map(|root| sysroot::resolve(root, path));
        copy.into_iter().chain([path.into()]).collect()
    }

    fn by_build_id(&self, id: &[u8]) -> Option<Elf> {
        let (first, rest) = id.split_first()?;
        let name = format!(".build-id/{first:02x}/{}.debug", hexadecimal(rest));
        let mut copies = self.copies_of(&Path::new(DEBUG_DIRECTORY).join(&name));
        copies.extend(self.sysroot.map(|root| root.join(name)));
        copies.into_iter().filter_map(Elf::open).find(|elf| elf.has_build_id(id))
    }

    /// `NAME.debug` in the sysroot, which the module need not link to.
    fn beside(&self, module: &Module) -> Option<Elf> {
        let mut path = module.path.clone().into_os_string();
        path.push(".debug");
        let mut files =
            sysroot::places(self.sysroot?, path.as_ref()).into_iter().filter_map(Elf::open);
        files.find(|elf| elf.has_build_id(&module.build_id))
    }

    fn on_servers(&self, id: &[u8]) -> Option<Elf> {
        id.first()?;
        let is_right = |path: &Path| Elf::open(path.into()).is_some_and(|elf| elf.has_build_id(id));
        Elf::open(debuginfod::fetch(&hexadecimal(id), is_right, self.warn)?)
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
        let local = files.find(|elf| elf.has_build_id(id)).or_else(|| self.by_build_id(id));
        Some(local.or_else(|| self.on_servers(id))?.path)
    }
}

fn under(root: &Path, path: &Path) -> PathBuf {
    root.join(path.strip_prefix("/").unwrap_or(path))
}

fn hexadecimal(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

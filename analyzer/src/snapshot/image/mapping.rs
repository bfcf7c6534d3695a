//! One mapping of an address space, and the file behind it.

use std::ffi::OsStr;
use std::fs::File;
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(crate) struct Mapping {
    pub range: Range<u64>,
    pub readable: bool,
    pub writable: bool,
    pub executable: bool,
    pub shared: bool,
    /// Where it starts in its file.
    pub offset: u64,
    /// 0 if it is not known.
    pub inode: u64,
    /// A path, a name such as `[heap]`, or nothing.
    pub name: PathBuf,
}

impl Mapping {
    /// Reads a line of `/proc/PID/maps`.
    pub fn parse(line: &[u8]) -> Option<Mapping> {
        let mut fields = line.splitn(6, |&byte| byte == b' ');
        let mut field = || std::str::from_utf8(fields.next()?).ok();
        let hex = |digits| u64::from_str_radix(digits, 16).ok();
        let ((start, end), rights) = (field()?.split_once('-')?, field()?);
        let (offset, _device, inode) = (hex(field()?)?, field()?, field()?.parse().ok()?);
        let name = fields.next().unwrap_or_default().trim_ascii_start();
        Some(Mapping {
            range: hex(start)?..hex(end)?,
            readable: rights.contains('r'),
            writable: rights.contains('w'),
            executable: rights.contains('x'),
            shared: rights.contains('s'),
            offset,
            inode,
            name: OsStr::from_bytes(name.strip_suffix(b" (deleted)").unwrap_or(name)).into(),
        })
    }

    pub fn has_file(&self) -> bool {
        self.name.is_absolute()
    }

    /// Whether malloc could have made it.
    pub fn is_private_memory(&self) -> bool {
        self.readable && self.writable && !self.shared && !self.has_file()
    }

    /// Opens `path` if it is this mapping's file. A device or a pipe in its place is never opened.
    pub(super) fn open(&self, path: &Path) -> Option<File> {
        let handle = File::options().read(true).custom_flags(libc::O_PATH).open(path).ok()?;
        let found = handle.metadata().ok()?;
        let is_ours = found.is_file() && [0, found.ino()].contains(&self.inode);
        is_ours.then(|| File::open(format!("/proc/self/fd/{}", handle.as_raw_fd())).ok())?
    }

    /// What `file` has for `address`, which lies in this mapping.
    pub(super) fn read_file(&self, file: &File, address: u64, buffer: &mut [u8]) -> usize {
        let len = buffer.len().min((self.range.end - address) as usize);
        let offset = self.offset.saturating_add(address - self.range.start);
        file.read_at(&mut buffer[..len], offset).unwrap_or(0)
    }
}

pub(crate) fn mapping_at(mappings: &[Mapping], address: u64) -> Option<&Mapping> {
    let mapping = mappings.get(mappings.partition_point(|it| it.range.end <= address))?;
    mapping.range.contains(&address).then_some(mapping)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_path_keeps_its_spaces() {
        let mapping = Mapping::parse(b"1000-3000 r-xp 0002a000 fe:00 77     /my app (deleted)");
        let Mapping { range, executable, writable, offset, inode, name, .. } = mapping.unwrap();
        assert_eq!((range, executable, writable), (0x1000..0x3000, true, false));
        assert_eq!((offset, inode, name), (0x2a000, 77, "/my app".into()));
        assert!(Mapping::parse(b"1000-3000 rw-p 00000000 00:00 0 ").unwrap().is_private_memory());
        assert_eq!(Mapping::parse(b"1000-3000 rw-p"), None);
    }
}
